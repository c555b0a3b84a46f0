// Ignores taps on a control that is new in its place, as the finger was aiming at what was there before.
// Such a control has the attribute data-settling, and the style sheet lets no pointer hit it.

const SETTLE = 1000; // longer than a slow double tap
const SLACK = 12; // pixels; after a smaller move, the control is still under the finger
const CONTROLS = "a[href], button, summary, label, canvas";
const COVERS = "dialog[open], #reply:not([hidden])";

const observer = new MutationObserver(markChanges);
const settledAt = new WeakMap();
let places = new Map(); // where each control is in the window
let covers = new Map(); // likewise for what lies over the page
let timer;

export function watchControls() {
  // A new page's links work at once, so that one can leaf through cycles. All else must wait.
  places = measure("a[href]");
  markChanges();
  observer.observe(document.body, { subtree: true, childList: true, characterData: true, attributes: true });
  // Somebody who scrolls or turns the screen expects things to move.
  for (const type of ["scroll", "resize"]) {
    addEventListener(type, () => (places = measure(CONTROLS)), { capture: true, passive: true });
  }
}

function measure(selector) {
  const boxes = new Map();
  for (const element of document.querySelectorAll(selector)) {
    // A button that is greyed out during an action appears anew afterwards.
    if (element.matches(".busy [data-command], details:not([open]) > :not(summary) *")) continue;
    const box = element.getBoundingClientRect();
    if (box.width) boxes.set(element, box);
  }
  return boxes;
}

function isSamePlace(one, other) {
  return one && other && ["left", "top", "right", "bottom"].every((at) => Math.abs(one[at] - other[at]) <= SLACK);
}

function overlap(one, other) {
  return one.left < other.right && other.left < one.right && one.top < other.bottom && other.top < one.bottom;
}

function markChanges() {
  const [now, newPlaces, newCovers] = [performance.now(), measure(CONTROLS), measure(COVERS)];
  const lifted = [...covers].filter(([cover, box]) => !isSamePlace(box, newCovers.get(cover)));
  let next = Infinity;
  for (const [control, box] of newPlaces) {
    const isUncovered = lifted.some(([cover, was]) => !cover.contains(control) && overlap(was, box));
    if (isUncovered || !isSamePlace(box, places.get(control))) settledAt.set(control, now + SETTLE);
    const isSettling = settledAt.get(control) > now;
    control.toggleAttribute("data-settling", isSettling);
    if (isSettling) next = Math.min(next, settledAt.get(control));
  }
  [places, covers] = [newPlaces, newCovers];
  observer.takeRecords(); // those were the marks themselves
  clearTimeout(timer);
  if (next < Infinity) timer = setTimeout(markChanges, Math.ceil(next - now));
}

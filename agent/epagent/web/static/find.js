// The find page: local times in the form, a box that is always ready for a scanner, and cycles ticked to compare.

const HOUR = 3600_000;
const SCAN_PACE = 60; // ms from key to key, at most
const SCAN_PAUSE = 250; // after this many ms without a key, a new run of keys begins
const SURE_SCAN = 4; // fast keys that make a scan even before its Enter
const search = document.getElementById("search");
const part = document.getElementById("part");
const moments = [search.elements.since, search.elements.until];

function show(input, date) {
  const shifted = date && new Date(date.getTime() - date.getTimezoneOffset() * 60_000);
  input.value = shifted ? shifted.toISOString().slice(0, 16) : "";
  // Kept beside the text, which has no seconds and is ambiguous in the hour when the clocks go back.
  input.dataset.utc = date ? date.toISOString() : "";
  input.dataset.shown = input.value;
}

function midnight(daysAgo) {
  const now = new Date();
  return new Date(now.getFullYear(), now.getMonth(), now.getDate() - daysAgo);
}

const periods = {
  hour: () => [new Date(Date.now() - HOUR)],
  shift: () => [new Date(Date.now() - 8 * HOUR)],
  today: () => [midnight(0)],
  yesterday: () => [midnight(1), midnight(0)],
  week: () => [new Date(Date.now() - 7 * 24 * HOUR)],
};

// The form shows what the list was made from. After Back, the browser would show what was typed afterwards.
function showSearch(isRevisit) {
  if (isRevisit) search.reset(); // on a new page it would wipe what was scanned while this script was loading
  for (const input of moments) show(input, input.dataset.asked ? new Date(input.dataset.asked) : null);
  part.select(); // each scan must replace the one before
}

showSearch(performance.getEntriesByType("navigation")[0]?.type !== "navigate");
addEventListener("pageshow", (event) => event.persisted && showSearch(true));
for (const zone of search.querySelectorAll(".zone")) zone.remove();

for (const button of search.querySelectorAll("[data-period]")) {
  button.hidden = false;
  button.addEventListener("click", () => {
    const dates = periods[button.dataset.period]();
    moments.forEach((input, at) => show(input, dates[at]));
    search.requestSubmit();
  });
}

search.addEventListener("formdata", ({ formData }) => {
  for (const input of moments.filter((each) => each.value)) {
    const isUnchanged = input.value === input.dataset.shown;
    formData.set(input.name, isUnchanged ? input.dataset.utc : new Date(input.value).toISOString());
  }
  for (const [name, value] of [...formData]) if (!value) formData.delete(name);
});

// A scanner types wherever the focus is.
document.addEventListener("keydown", (event) => {
  if (isText(event) && event.key !== " " && !event.target.matches("input:not([type=checkbox]), dialog *")) {
    part.focus();
    part.select();
  }
});

function isText(event) {
  return event.key?.length === 1 && !event.ctrlKey && !event.metaKey && !event.altKey;
}

// Digits in a date field may be a date. They are a scan if they come faster than anybody types.
function takeScansFrom(input) {
  let run = { text: "", last: -Infinity };
  input.addEventListener("keydown", (event) => {
    const [isEnd, now] = [event.key === "Enter", event.timeStamp];
    if (event.repeat || !(isEnd || isText(event))) return;
    if (now - run.last > SCAN_PAUSE) run = { text: "", first: now, date: input.value };
    const isFast = now - run.first < run.text.length * SCAN_PACE;
    run.last = now;
    if (!isEnd) run.text += event.key;
    if (!isFast || !(isEnd || run.text.length >= SURE_SCAN)) return;
    event.preventDefault();
    input.value = run.date;
    part.focus();
    part.value = run.text;
    if (isEnd) search.requestSubmit();
  });
}

moments.forEach(takeScansFrom);

const found = document.getElementById("found");
if (found) {
  const boxes = [...found.querySelectorAll("[type=checkbox]")];
  const [compare, note] = ["compare", "ticked"].map((id) => document.getElementById(id));
  const [hint, most] = [note.textContent, Number(found.dataset.most)];
  const update = () => {
    const ticked = boxes.filter((box) => box.checked);
    const monitor = ticked[0]?.dataset.monitor;
    for (const box of boxes) {
      box.disabled = !box.checked && ticked.length > 0 && (ticked.length >= most || box.dataset.monitor !== monitor);
    }
    if (monitor) found.elements.name.value = monitor;
    compare.disabled = !monitor;
    compare.classList.toggle("primary", Boolean(monitor));
    note.textContent = monitor ? `Ticked: ${ticked.length} of up to ${most} cycles of ${monitor}.` : hint;
  };
  found.addEventListener("change", update);
  addEventListener("pageshow", update);
}

// Shows whether the page is live. It is served as not live, and only `showLive` reveals the monitors' states.

const banner = document.getElementById("lost");

// A screen reader reads a banner out again whenever it is written to.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// Whether contact has failed. A page that still waits for its first answer is neither live nor lost.
export function isLost() {
  return document.body.matches(".lost:not(.starting)");
}

export function showLive(title) {
  show("", title);
}

export function showStarting() {
  show("Waiting for the agent.", document.title, true);
}

export function showLost(why) {
  show(why, "Not live - epagent");
}

export function revealPresent(root, isLive) {
  for (const element of root.querySelectorAll(".present")) element.toggleAttribute("hidden", !isLive);
  for (const element of root.querySelectorAll(".unknown")) element.toggleAttribute("hidden", isLive);
}

function show(whyNotLive, title, isStarting = false) {
  if (whyNotLive) setText(banner.querySelector("span"), whyNotLive);
  banner.toggleAttribute("hidden", !whyNotLive);
  document.body.classList.toggle("lost", Boolean(whyNotLive));
  document.body.classList.toggle("starting", isStarting);
  revealPresent(document, !whyNotLive);
  if (document.title !== title) document.title = title;
}

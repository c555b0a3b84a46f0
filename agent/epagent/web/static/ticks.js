// Remembers which of Review's cycles the operator has unticked, as a refresh can move a cycle to another group.

const unticked = new Set(); // by the verdicts' ids
const seen = new Set();

function ticksOf(group) {
  return [...group.querySelectorAll('input[name="cycle"]')];
}

// Returns the ids of the group's ticked cycles, and a function to call once these have been answered.
export function chosenIn(group) {
  const ticks = ticksOf(group);
  const tickTheRest = () => [...ticks, ...ticksOf(group)].forEach((tick) => unticked.delete(tick.value));
  return [ticks.filter((tick) => tick.checked).map((tick) => tick.value), tickTheRest];
}

// While an operator is choosing among a group's cycles, those that join it come unticked.
function restoreTicks() {
  for (const ticks of [...document.querySelectorAll("[data-ticks]")].map(ticksOf)) {
    const isChoosing = ticks.some((tick) => unticked.has(tick.value));
    for (const tick of ticks) {
      if (isChoosing && !seen.has(tick.value)) unticked.add(tick.value);
      seen.add(tick.value);
      tick.checked = !unticked.has(tick.value);
    }
  }
}

document.addEventListener("change", ({ target }) => {
  if (target.closest("[data-ticks]")) unticked[target.checked ? "delete" : "add"](target.value);
});
document.addEventListener("live:updated", restoreTicks);
// Before this script ran, somebody may have unticked a cycle, or the browser may have restored the boxes.
for (const tick of document.querySelectorAll("[data-ticks] input:not(:checked)")) unticked.add(tick.value);
for (const tick of document.querySelectorAll("[data-ticks] input")) seen.add(tick.value);

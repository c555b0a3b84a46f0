// Shows each <time> in the browser's own time zone.

const CLOCK = { timeStyle: "medium", hourCycle: "h23" }; // as on the charts
const clock = new Intl.DateTimeFormat(undefined, CLOCK);
const dayAndClock = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", ...CLOCK });

export function localText(date) {
  const isToday = date.toDateString() === new Date().toDateString();
  return (isToday ? clock : dayAndClock).format(date);
}

export function localise(root) {
  for (const time of root.querySelectorAll("time[datetime]")) {
    const date = new Date(time.dateTime);
    if (Number.isNaN(date.getTime())) continue;
    const text = localText(date);
    if (time.textContent !== text) time.textContent = text;
  }
}

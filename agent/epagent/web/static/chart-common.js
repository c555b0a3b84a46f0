// What all chart scripts use. They are plain scripts, so that the report can carry them in one file.
"use strict";

const COLOURS = {
  ink: "#1c232b",
  soft: "#56616d",
  grid: "#e9ecef",
  band: "#cdd9e6",
  bad: "#b3190f",
  warn: "#8a5200",
  blue: "#15569e",
};

function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function amount(value, unit = "") {
  return `${value} ${unit}`.trim();
}

/** Rounds a calculated value to `digits` of the range that it lies in. */
function rounded(value, range, digits = 5) {
  if (!range) return Number(value.toPrecision(12));
  return Number(value.toFixed(Math.min(Math.max(digits - Math.floor(Math.log10(range)), 0), 100)));
}

function localTime(date) {
  return new Date(date).toLocaleString([], {
    month: "short",
    day: "numeric",
    hour: "2-digit",
    minute: "2-digit",
    hourCycle: "h23",
  });
}

function extent(...lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  return [low, high];
}

function padded([low, high], share) {
  const margin = (high - low) * share || Math.abs(high) / 100 || 1;
  return [low - margin, high + margin];
}

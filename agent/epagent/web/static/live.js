// Keeps the page current: asks each second whether anything changed, and says so when there is no answer.

import { patch } from "./patch.js";
import { localise, localText } from "./times.js";

const ASK_EVERY = 1000;
const LOST_AFTER = 4000;
const PAGE_PATIENCE = 10000;
const AFTER_TOUCH = 600; // a tap's click comes after the finger has left
const LONGEST_TOUCH = 3000; // a rag on the screen must not hide an alarm

const lostBanner = document.getElementById("lost");
const troubleBanner = document.getElementById("trouble");
const alarmCount = document.getElementById("alarms");
const monitor = new URLSearchParams(location.search).get("name");
const changes = monitor ? `changes?${new URLSearchParams({ name: monitor })}` : "changes";
const waiting = new Map(); // fresh regions by id, until it is safe to show them
const answered = new Set(); // ids of those that show what an action did
let title = document.title;
let shownVersion = null;
let hasActed = false;
let lastContact = Date.now();
let stillUntil = 0;
let isAsking = false;

export function isLost() {
  return !lostBanner.hidden;
}

export function refreshAfterAction() {
  hasActed = true;
  ask();
}

function isOverdue() {
  return Date.now() - lastContact > LOST_AFTER + ASK_EVERY;
}

function setLost(lost, answer = "") {
  const detail = answer ? `It answers: ${answer}` : `Last contact: ${localText(new Date(lastContact))}.`;
  if (lost) setText(lostBanner.querySelector("span"), detail);
  lostBanner.hidden = !lost;
  document.body.classList.toggle("lost", lost);
  document.title = lost ? "No contact - epagent" : title;
}

function setTrouble(trouble) {
  troubleBanner.hidden = !trouble;
  setText(troubleBanner.querySelector("span"), trouble);
}

// A screen reader reads a banner out again whenever it is written to.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

class Unwilling extends Error {}

async function get(address, patience) {
  const request = new AbortController();
  setTimeout(() => request.abort(), patience);
  const response = await fetch(address, { signal: request.signal, cache: "no-store" });
  if (!response.ok) throw new Unwilling((await response.text()).slice(0, 200));
  return response.text();
}

async function ask() {
  if (isAsking || document.hidden) return;
  isAsking = true;
  try {
    let asked = Date.now(); // an answer is as old as its question, which may be from before a sleep
    const { version, trouble, alarms } = JSON.parse(await get(changes, LOST_AFTER));
    setTrouble(trouble);
    setText(alarmCount, alarms ? `▲ ${alarms}` : ""); // for a tablet that was left on another page
    const hasChanged = version !== shownVersion && document.querySelector('[data-live=""]');
    if (hasChanged || hasActed) {
      asked = Date.now();
      await fetchPage();
    }
    shownVersion = version;
    lastContact = asked;
    if (isLost()) stillUntil = 0; // no button works, and the old state must not come back
    showWaiting();
    setLost(isOverdue());
  } catch (error) {
    setLost(true, error instanceof Unwilling ? error.message : "");
  } finally {
    isAsking = false;
  }
}

async function fetchPage() {
  const wantsAll = hasActed;
  hasActed = false;
  let text;
  try {
    text = await get(location.href, PAGE_PATIENCE);
  } catch (error) {
    hasActed ||= wantsAll;
    throw error;
  }
  const page = new DOMParser().parseFromString(text, "text/html");
  title = page.title;
  markThisPage(page);
  localise(page);
  for (const region of page.querySelectorAll(wantsAll ? "[data-live]" : '[data-live=""]')) {
    waiting.set(region.id, region);
    if (wantsAll) answered.add(region.id);
  }
}

// What somebody is about to press stays what it was. Only a region that shows a present state cannot wait.
function isHeld(region) {
  if (region.hasAttribute("data-urgent") || answered.has(region.id)) return false;
  const aimedAt = matchMedia("(hover: hover)").matches ? ":is(:hover, :focus-visible)" : ":focus-visible";
  return region.querySelector(`[data-command]${aimedAt}`) !== null;
}

function showWaiting() {
  if (!waiting.size || Date.now() < stillUntil) return;
  for (const [id, fresh] of waiting) {
    const region = document.getElementById(id);
    if (region && isHeld(region)) {
      region.classList.add("held");
      continue;
    }
    if (region) patch(region, fresh);
    waiting.delete(id);
    answered.delete(id);
  }
  document.dispatchEvent(new Event("live:updated"));
}

function markThisPage(page) {
  for (const link of page.querySelectorAll("#top nav a")) {
    const isHere = new URL(link.getAttribute("href"), location.href).pathname === location.pathname;
    if (isHere && !monitor) link.setAttribute("aria-current", "page");
  }
}

// After a sleep, what is on the screen is old until the daemon has answered again.
function tick() {
  if (!isLost() && isOverdue()) setLost(true);
  ask();
}

addEventListener("pointerdown", () => (stillUntil = Date.now() + LONGEST_TOUCH), true);
for (const end of ["pointerup", "pointercancel"]) {
  addEventListener(end, () => (stillUntil = Date.now() + AFTER_TOUCH), true);
}
document.addEventListener("visibilitychange", tick);
addEventListener("pageshow", (event) => event.persisted && tick());
setInterval(tick, ASK_EVERY);
markThisPage(document);
localise(document);

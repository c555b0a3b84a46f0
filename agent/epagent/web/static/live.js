// Keeps the page current: asks each second whether anything changed, and says so when there is no answer.

import { isLost, revealPresent, setText, showLive, showLost, showStarting } from "./contact.js";
import { patch } from "./patch.js";
import { watchControls } from "./settle.js";

const ASK_EVERY = 1000;
const LOST_AFTER = 4000;
const PAGE_PATIENCE = 10000;
const QUEUE_PATIENCE = 30000;
const AFTER_TOUCH = 600; // a tap's click comes after the finger has left
const QUEUE_REST = 4; // after fetching the queue, wait this many times as long as that took
const QUEUE_AFTER_TOUCH = 3000; // the operator is likely to tap again
const LONGEST_TOUCH = 3000; // a cloth on the screen must not hide an alarm

const QUEUE = '[data-live="queue"]';
const CLOCK = { timeStyle: "medium", hourCycle: "h23" }; // as on the charts
const clock = new Intl.DateTimeFormat(undefined, CLOCK);
const dayAndClock = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", ...CLOCK });
const troubleBanner = document.getElementById("trouble");
const alarmCount = document.getElementById("alarms");
const session = document.getElementById("session"); // absent without a password
const monitor = new URLSearchParams(location.search).get("name");
const changes = monitor ? `changes?${new URLSearchParams({ name: monitor })}` : "changes";
const waiting = new Map(); // fresh regions by id, until it is safe to show them
const answered = new Set(); // ids of those that show what an action did
let title = document.title;
let shownVersion = null;
let hasActed = false;
let lastContact = Date.now();
let stillUntil = 0;
let asking = null;
let shownQueue = null;
let queueRestsUntil = 0;
let queueError = null; // from its latest fetch
let lastTouch = -Infinity;
let latestFetch = 0;

// Resolves once the page shows what the action did, or has found that it cannot.
export async function refreshAfterAction() {
  await asking;
  hasActed = true;
  await ask();
}

export function signedInAs() {
  return session.querySelector("span").textContent;
}

export function localText(date) {
  const isToday = date.toDateString() === new Date().toDateString();
  return (isToday ? clock : dayAndClock).format(date);
}

// Shows each <time> in the browser's own time zone.
function localise(root) {
  for (const time of root.querySelectorAll("time[datetime]")) {
    const date = new Date(time.dateTime);
    if (Number.isNaN(date.getTime())) continue;
    const text = localText(date);
    if (time.textContent !== text) time.textContent = text;
  }
}

function isOverdue() {
  return Date.now() - lastContact > LOST_AFTER + ASK_EVERY;
}

function showNoContact() {
  showLost(`No contact with the agent since ${localText(new Date(lastContact))}. What is shown is out of date.`);
}

// The top bar and the banner, which every page has.
function showFrame({ trouble, alarms, user }) {
  troubleBanner.toggleAttribute("hidden", !trouble);
  setText(troubleBanner.querySelector("span"), trouble);
  setText(alarmCount, alarms ? `▲ ${alarms}` : ""); // for a tablet that was left on another page
  if (!session) return;
  setText(session.querySelector("span"), user ?? "");
  session.toggleAttribute("hidden", !user);
  document.querySelector("#top [data-sign-in]").toggleAttribute("hidden", Boolean(user));
}

// The agent answered, but with an error.
class Refusal extends Error {}

export async function get(address, patience = LOST_AFTER) {
  const request = new AbortController();
  setTimeout(() => request.abort(), patience);
  const response = await fetch(address, { signal: request.signal, cache: "no-store" });
  if (!response.ok) throw new Refusal((await response.text()).slice(0, 200));
  return response.text();
}

function ask() {
  if (!asking && !document.hidden) asking = refresh().finally(() => (asking = null));
  return asking;
}

async function refresh() {
  try {
    let asked = Date.now(); // an answer is as old as its question, which may be from before a sleep
    const news = JSON.parse(await get(changes));
    showFrame(news);
    const hasChanged = news.version !== shownVersion;
    if (document.getElementById("error")) {
      if (hasChanged) await retryPage();
    } else if (hasActed || (hasChanged && document.querySelector('[data-live=""]'))) {
      asked = Date.now();
      await fetchPage();
    } else if (news.queue !== shownQueue && Date.now() >= queueRestsUntil && document.querySelector(QUEUE)) {
      fetchQueue(news.queue);
    }
    if (queueError) throw queueError;
    shownVersion = news.version;
    lastContact = asked;
    // An outdated state, or a button that has done its work, is replaced even during a touch.
    showWaiting(document.body.classList.contains("lost") || answered.size > 0);
    if (isOverdue()) return showNoContact();
    showLive(title);
    document.dispatchEvent(new Event("live:answered"));
  } catch (error) {
    shownVersion = null;
    if (error instanceof Refusal) showLost(`The agent answers: ${error.message}`);
    else showNoContact();
  }
}

// An error page is replaced by the page that was wanted, as soon as that loads.
async function retryPage() {
  if (!document.querySelector("[data-retry]")) return;
  try {
    await get(location.href, PAGE_PATIENCE);
    location.reload();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
  }
}

async function fetchPage() {
  const wantsAll = hasActed;
  hasActed = false;
  try {
    const regions = await fetchRegions(wantsAll ? "[data-live]" : '[data-live=""]', PAGE_PATIENCE);
    if (wantsAll) regions.forEach((region) => answered.add(region.id));
  } catch (error) {
    hasActed ||= wantsAll;
    throw error;
  }
}

// Review's queue is slow to make, so the page does not wait for it, and gives the agent a rest afterwards.
async function fetchQueue(version) {
  const start = Date.now();
  queueRestsUntil = Infinity;
  try {
    await fetchRegions(QUEUE, QUEUE_PATIENCE);
    [shownQueue, queueError] = [version, null];
  } catch (error) {
    [shownQueue, queueError] = [null, error];
  }
  queueRestsUntil = Date.now() + QUEUE_REST * (Date.now() - start);
}

// Puts these regions of a fresh page into `waiting`, and returns them.
async function fetchRegions(selector, patience) {
  const own = ++latestFetch;
  const page = new DOMParser().parseFromString(await get(location.href, patience), "text/html");
  if (own !== latestFetch) return []; // it was asked for before an action, so it is out of date
  title = page.title;
  localise(page);
  revealPresent(page, true);
  const regions = page.querySelectorAll(selector);
  for (const region of regions) waiting.set(region.id, region);
  return regions;
}

// A region is not refreshed while somebody is about to press a button in it, unless it shows a monitor's state.
function isHeld(region) {
  if (region.hasAttribute("data-urgent") || answered.has(region.id)) return false;
  if (region.matches(QUEUE) && Date.now() < lastTouch + QUEUE_AFTER_TOUCH) return true;
  const aimedAt = matchMedia("(hover: hover)").matches ? ":is(:hover, :focus-visible)" : ":focus-visible";
  return region.querySelector(`[data-command]${aimedAt}`) !== null;
}

function showWaiting(atOnce) {
  if (!waiting.size || (!atOnce && Date.now() < stillUntil)) return;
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

function markThisPage() {
  for (const link of document.querySelectorAll("#top nav a")) {
    const isHere = new URL(link.getAttribute("href"), location.href).pathname === location.pathname;
    if (isHere && !monitor) link.setAttribute("aria-current", "page");
  }
}

// After a sleep, what is on the screen is old until the agent has answered again.
function tick() {
  if (!isLost() && isOverdue()) showNoContact();
  ask();
}

addEventListener("pointerdown", () => ([lastTouch, stillUntil] = [Date.now(), Date.now() + LONGEST_TOUCH]), true);
for (const end of ["pointerup", "pointercancel"]) {
  addEventListener(end, () => (stillUntil = Date.now() + AFTER_TOUCH), true);
}
document.addEventListener("visibilitychange", tick);
// The back/forward cache brings a page back as it was left, and may draw it before any script runs.
addEventListener("pagehide", showStarting);
addEventListener("pageshow", (event) => event.persisted && ask());
setInterval(tick, ASK_EVERY);
markThisPage();
localise(document);
showStarting();
watchControls();
ask();

// Carries out the buttons of buttons.html, shows the reply, and offers to undo.

import { send } from "./command.js";
import { isLost } from "./contact.js";
import { confirmed, part, showWarnings, timeToShelve } from "./dialogs.js";
import { agreedLesson, agreesToReplace, forgetTypedName, tryOut } from "./lesson.js";
import { refreshAfterAction } from "./live.js";
import { chosenIn } from "./ticks.js";
import { dropOffer, keepOffer, keptOffer, stillHolds } from "./undo.js";

const PLAIN_REPLY_LASTS = 8000;
const ALARM_WORDS = new Map([
  [true, " The alarm has ended."],
  [false, " The alarm stays on."],
]);
const bar = document.getElementById("reply");
let offered = null; // the label and the action of the bar's button
let fading;

function show(reply, offer = null) {
  const { ok, message, warnings } = reply;
  offered = offer;
  bar.hidden = false;
  bar.classList.toggle("refused", !ok);
  part(bar, "message").textContent = `${ok ? "✓" : "×"} ${message}`;
  part(bar, "offer").hidden = !offer;
  part(bar, "offer").textContent = offer?.label ?? "";
  showWarnings(bar, warnings);
  clearTimeout(fading);
  if (ok && !offer && !warnings?.length) fading = setTimeout(hide, PLAIN_REPLY_LASTS);
}

function showProgress(text) {
  show({ ok: true, message: "" });
  clearTimeout(fading);
  part(bar, "message").textContent = text;
}

function hide() {
  bar.hidden = true;
  offered = null;
}

function isBusy() {
  return document.body.classList.contains("busy");
}

function undoing(request) {
  return { label: "Undo", action: () => takeBack(request) };
}

// The offer to undo comes back on each page and after a cancelled dialog, and goes when it no longer holds.
async function showKeptOffer() {
  const kept = keptOffer();
  const holds = kept && (await stillHolds(kept));
  if (isBusy() || keptOffer()?.until !== kept?.until) return;
  if (!holds) dropOffer();
  if (holds && bar.hidden) show(kept.reply, undoing(kept.request));
  if (holds || offered?.label !== "Undo") return;
  if (bar.classList.contains("refused")) part(bar, "offer").hidden = true; // the reason is still to be read
  else hide();
}

// `done` stands in for the agent's message, which has more detail than an operator needs.
// `retry` is offered if the command fails. `onSuccess` is called before the page is refreshed.
async function carryOut(request, { done = "", retry = null, onSuccess } = {}) {
  showProgress("Working…");
  const reply = await send(request);
  const { monitor } = request;
  const isAnswer = reply.ok && reply.answer && request.command !== "undo";
  const undo = isAnswer ? { command: "undo", monitor, answer: reply.answer } : null;
  if (reply.ok) {
    if (done) reply.message = done + (ALARM_WORDS.get(reply.ends_alarm) ?? "");
    if (undo) keepOffer(reply, undo);
    else dropOffer();
    onSuccess?.();
  }
  if (!isLost()) await refreshAfterAction();
  show(reply, reply.ok ? undo && undoing(undo) : retry);
  return reply;
}

// Shows what an answer would do, and gives it if the operator agrees. It replaces no other answer unasked.
async function teach(request, about) {
  const retry = { label: "Try again", action: () => teach(request, about) };
  showProgress("Testing the answer on recent cycles…");
  let reply = await tryOut(request);
  if (reply.ok) {
    hide();
    const agreed = await agreedLesson(request, reply, about.what, about.names);
    if (!agreed) return;
    const done = `Answered ${about.what} of ${request.monitor} as ${request.command === "accept" ? "good" : "bad"}.`;
    reply = await carryOut(agreed, { done, retry, onSuccess: about.onSuccess });
    if (reply.ok) forgetTypedName();
  } else {
    show(reply, retry);
  }
  if (reply.code !== "already_answered") return;
  hide();
  if (await agreesToReplace(request, reply.details)) await teach({ ...request, replace: true }, about);
  else await refreshAfterAction();
}

async function shelve(request) {
  const time = await timeToShelve(request.monitor);
  if (!time) return;
  const done = `${request.monitor} is shelved for ${time.words}.`;
  await carryOut({ ...request, seconds: time.seconds }, { done });
}

// All is read from the button before anything is awaited, so a refresh cannot change what was meant.
async function press(button) {
  const { command, question, names, what } = button.dataset;
  const request = JSON.parse(command);
  const about = { what, names: JSON.parse(names ?? "[]") };
  const group = button.closest("[data-ticks]");
  if (group) {
    [request.cycle, about.onSuccess] = chosenIn(group);
    if (!request.cycle.length) return show({ ok: false, message: "Tick at least one cycle." });
    about.what = request.cycle.length === 1 ? "the ticked cycle" : `the ${request.cycle.length} ticked cycles`;
  }
  if (["accept", "reject"].includes(request.command)) return teach({ ...request, replace: false }, about);
  if (isLost()) return show(await send(request));
  if (request.command === "shelve") return shelve(request);
  if (question && !(await confirmed(question, button.textContent))) return;
  await carryOut(request, { onSuccess: about.onSuccess });
}

function takeBack(request) {
  return carryOut(request, { done: "Undone.", retry: undoing(request) });
}

// No other action starts until the page shows what this one did.
async function oneAtATime(action) {
  if (isBusy()) return;
  document.body.classList.add("busy");
  try {
    await action();
  } finally {
    document.body.classList.remove("busy");
  }
}

document.addEventListener("click", (event) => {
  const button = event.target.closest("[data-command]");
  if (button) oneAtATime(() => press(button));
});
part(bar, "offer").addEventListener("click", () => oneAtATime(offered.action));
part(bar, "close").addEventListener("click", () => {
  hide();
  dropOffer();
});
document.addEventListener("live:answered", showKeptOffer);

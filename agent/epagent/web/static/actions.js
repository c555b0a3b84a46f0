// Carries out the buttons of actions.html, shows the reply, and offers to undo.

import { send } from "./command.js";
import { confirmed, part, showWarnings, timeToShelve } from "./dialogs.js";
import { agreedLesson, tryOut } from "./lesson.js";
import { isLost, refreshAfterAction } from "./live.js";

const UNDO_LASTS = 15 * 60 * 1000;
const PLAIN_REPLY_LASTS = 8000;
const bar = document.getElementById("reply");
let undoRequest = null;
let fading;

function show(reply, undo = null) {
  const { ok, message, warnings } = reply;
  undoRequest = undo;
  bar.hidden = false;
  bar.classList.toggle("refused", !ok);
  part(bar, "message").textContent = `${ok ? "✓" : "×"} ${message}`;
  part(bar, "undo").hidden = !undo;
  showWarnings(bar, warnings);
  clearTimeout(fading);
  if (ok && !undo && !warnings?.length) fading = setTimeout(close, PLAIN_REPLY_LASTS);
}

function showProgress(text) {
  show({ ok: true, message: "" });
  clearTimeout(fading);
  part(bar, "message").textContent = text;
}

function close() {
  bar.hidden = true;
  sessionStorage.removeItem("undo");
}

// The offer follows the operator from page to page.
function offerUndoAgain() {
  const kept = JSON.parse(sessionStorage.getItem("undo"));
  if (kept && Date.now() < kept.until) show(kept.reply, kept.undo);
  else close();
}

// `done` stands in for the daemon's message, where that is in an engineer's words.
async function carryOut(request, { undoOf = () => null, done = "" } = {}) {
  showProgress("Working…");
  const reply = await send(request);
  if (reply.ok && done) reply.message = done;
  const undo = reply.ok ? undoOf(reply) : null;
  if (undo) sessionStorage.setItem("undo", JSON.stringify({ reply, undo, until: Date.now() + UNDO_LASTS }));
  else if (reply.ok) sessionStorage.removeItem("undo");
  show(reply, undo);
  refreshAfterAction();
  return reply;
}

async function teach(request, what, names) {
  showProgress("Trying it on the recent cycles…");
  const trial = await tryOut(request);
  if (!trial.ok) return show(trial);
  offerUndoAgain();
  const agreed = await agreedLesson(request, trial, what, names);
  if (!agreed) return;
  const done = `Taught ${what} of ${request.monitor} as ${request.command === "accept" ? "good" : "bad"}.`;
  await carryOut(agreed, { done, undoOf: (reply) => undoOfLesson(request, reply) });
}

async function shelve(request) {
  const time = await timeToShelve(request.monitor);
  if (!time) return;
  const done = `${request.monitor} is shelved for ${time.words}.`;
  await carryOut({ ...request, seconds: time.seconds }, { done });
}

function undoOfLesson({ monitor }, { lessons, recipe }) {
  if (!lessons?.length) return null;
  return { command: "undo", monitor, recipe: recipe || undefined, lesson: lessons.map((each) => each.number) };
}

// All is read from the button before anything is awaited, so a refresh cannot change what was meant.
async function press(button) {
  const { command, question, names, undo } = button.dataset;
  const request = JSON.parse(command);
  let what = button.dataset.what;
  const ticks = button.closest("[data-ticks]");
  if (ticks) {
    request.cycle = [...ticks.querySelectorAll('input[name="cycle"]:checked')].map((tick) => tick.value);
    if (!request.cycle.length) return show({ ok: false, message: "Tick at least one cycle." });
    what = request.cycle.length === 1 ? "the ticked cycle" : `the ${request.cycle.length} ticked cycles`;
  }
  if (isLost()) return show(await send(request));
  if (["accept", "reject"].includes(request.command)) return teach(request, what, JSON.parse(names ?? "[]"));
  if (request.command === "shelve") return shelve(request);
  if (question && !(await confirmed(question, button.textContent))) return;
  await carryOut(request, { undoOf: () => (undo ? { ...JSON.parse(undo), cycle: request.cycle } : null) });
}

async function takeBack() {
  const request = undoRequest;
  const reply = await carryOut(request, { done: "Undone." });
  if (!reply.ok) show(reply, request);
}

// A glove's second touch must not act twice.
async function oneAtATime(action) {
  if (document.body.classList.contains("busy")) return;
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
part(bar, "undo").addEventListener("click", () => oneAtATime(takeBack));
part(bar, "close").addEventListener("click", close);
offerUndoAgain();

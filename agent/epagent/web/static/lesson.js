// Tries an answer out, shows what it would do, and asks whether to teach it.

import { send } from "./command.js";
import { answerTo, part, showWarnings } from "./dialogs.js";
import { localText } from "./live.js";

const ALARM_WORDS = new Map([
  [true, "This ends the alarm."],
  [false, "The alarm stays on, as one of its cycles still counts as bad."],
]);
const dialog = document.getElementById("lesson");
const fault = dialog.querySelector("input");

// Gives the request to send, or null if the operator cancels.
export async function agreedLesson(request, trial, what, names) {
  const isBad = request.command === "reject";
  dialog.querySelector("h2").textContent = `Teach ${what} as ${isBad ? "bad" : "good"}?`;
  part(dialog, "monitor").textContent = request.monitor;
  part(dialog, "naming").hidden = !isBad;
  part(dialog, "names").replaceChildren(...names.map(nameButton));
  part(dialog, "trial").textContent = effect(trial, request);
  part(dialog, "alarm").textContent = ALARM_WORDS.get(trial.ends_alarm) ?? "";
  showWarnings(dialog, trial.warnings);
  // A name is kept until its lesson is taught, so that it survives a failure or a reload.
  const typed = JSON.parse(sessionStorage.getItem("fault"));
  const cycles = JSON.stringify(request.cycle);
  setName(typed?.cycles === cycles ? typed.name : "");
  const isAgreed = await answerTo(dialog);
  const name = fault.value.trim();
  sessionStorage.setItem("fault", JSON.stringify({ cycles, name }));
  if (!isAgreed) return null;
  return isBad && name ? { ...request, name } : request;
}

// Tells who has answered these cycles already, and asks whether to replace that. `earlier` is from the refusal.
export async function agreesToReplace(request, earlier) {
  const replacing = document.getElementById("replacing");
  const [total, isBad] = [request.cycle.length, earlier.kind === "reject"];
  const some = earlier.count < total ? `${earlier.count} of these cycles` : total > 1 ? "These cycles" : "This cycle";
  replacing.querySelector("h2").textContent = `${some} ${earlier.count > 1 ? "have" : "has"} an answer already`;
  part(replacing, "answer").textContent = `Answered as ${isBad ? "bad" : "good"}${earlier.name ? `: ${earlier.name}` : ""}`;
  part(replacing, "by").textContent = earlier.by || "Unknown";
  part(replacing, "time").textContent = earlier.time ? localText(new Date(earlier.time)) : "Unknown";
  return Boolean(await answerTo(replacing));
}

export function forgetTypedName() {
  sessionStorage.removeItem("fault");
}

export function tryOut(request) {
  return send({ ...request, dry_run: true });
}

function effect({ turned, recent, conflicts = [] }, { command, cycle }) {
  const [was, now] = command === "reject" ? ["passed", "alarm"] : ["alarmed", "pass"];
  const isInConflict = conflicts.some(({ verdict }) => cycle.includes(verdict));
  const rule = isInConflict ? "This answer will not fully hold. See below." : `Cycles like this will ${now} from now on.`;
  return recent ? `${rule} Of the other recent cycles that ${was}, ${turned} of ${recent} would ${now}.` : rule;
}

function nameButton(name) {
  const button = document.createElement("button");
  button.type = "button";
  button.textContent = name;
  button.addEventListener("click", () => setName(fault.value === name ? "" : name));
  return button;
}

function setName(name) {
  fault.value = name;
  markName();
}

function markName() {
  for (const button of part(dialog, "names").children) {
    button.setAttribute("aria-pressed", button.textContent === fault.value);
  }
}

fault.addEventListener("input", markName);

// Tries a lesson out, shows what it would do, and asks whether to teach it.

import { send } from "./command.js";
import { answerTo, part, showWarnings } from "./dialogs.js";

const dialog = document.getElementById("lesson");
const fault = dialog.querySelector("input");

// Gives the request to send, or null if the operator thinks better of it.
export async function agreedLesson(request, trial, what, names) {
  const isBad = request.command === "reject";
  dialog.querySelector("h2").textContent = `Teach ${what} as ${isBad ? "bad" : "good"}?`;
  part(dialog, "monitor").textContent = request.monitor;
  part(dialog, "naming").hidden = !isBad;
  part(dialog, "names").replaceChildren(...names.map(nameButton));
  part(dialog, "trial").textContent = effect(trial, isBad);
  showWarnings(dialog, trial.warnings);
  setName("");
  if (!(await answerTo(dialog))) return null;
  const name = fault.value.trim();
  return isBad && name ? { ...request, name } : request;
}

export function tryOut(request) {
  return send({ ...request, dry_run: true });
}

function effect({ turned, recent }, isBad) {
  const [was, now] = isBad ? ["passed", "alarm"] : ["alarmed", "pass"];
  const rule = `Cycles like this will ${now} from now on.`;
  if (!recent) return `${rule} No other recent cycle has ${was}.`;
  return `${rule} Of the other recent cycles that ${was}, ${turned} of ${recent} would ${now}.`;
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

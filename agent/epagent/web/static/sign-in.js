// Signs in without leaving the page, so that the task at hand goes on afterwards.

import { answerTo } from "./dialogs.js";
import { refreshAfterAction } from "./live.js";

const dialog = document.getElementById("sign-in");
const form = dialog.querySelector("form");
const problem = dialog.querySelector(".problem");

export async function signIn() {
  problem.hidden = true;
  const answer = await answerTo(dialog);
  form.elements.password.value = "";
  if (answer) await refreshAfterAction();
  return Boolean(answer);
}

async function submit() {
  try {
    const body = new URLSearchParams(new FormData(form));
    const response = await fetch("login", { method: "POST", body, headers: { Accept: "application/json" } });
    return await response.json();
  } catch {
    return { ok: false, message: "No contact with the agent." };
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const reply = await submit();
  if (reply.ok) return dialog.close("yes");
  problem.textContent = reply.message;
  problem.hidden = false;
  form.elements.password.select();
});

document.addEventListener("click", (event) => {
  if (!event.target.closest("[data-sign-in]")) return;
  event.preventDefault();
  signIn();
});

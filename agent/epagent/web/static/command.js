// Sends one command, and always returns a reply that can be shown. If needed, it first asks to sign in.

import { isLost } from "./contact.js";
import { answerTo } from "./dialogs.js";
import { refreshAfterAction } from "./live.js";

const PATIENCE = 120000;
const RETRY_AFTER = 700;
const NO_CONTACT = "Nothing was done, as there is no contact with the agent.";
const NO_ANSWER = 'The agent did not answer. Look under "Who did what" before you try again.';
const dialog = document.getElementById("sign-in");
const form = dialog.querySelector("form");
const problem = dialog.querySelector(".problem");

export async function send(request) {
  const deadline = Date.now() + PATIENCE;
  for (;;) {
    if (isLost()) return { ok: false, message: NO_CONTACT };
    const reply = await post(request);
    if (reply.needsSignIn) {
      if (!(await signIn())) return { ok: false, message: "Nothing was done, as you are not signed in." };
    } else if (reply.code === "busy" && Date.now() < deadline) {
      await new Promise((resolve) => setTimeout(resolve, RETRY_AFTER));
    } else {
      return reply;
    }
  }
}

async function post(request) {
  const waiting = new AbortController();
  setTimeout(() => waiting.abort(), PATIENCE);
  try {
    const response = await fetch("api/v1/command", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(request),
      signal: waiting.signal,
    });
    if (response.status === 401) return { needsSignIn: true };
    const isJson = response.headers.get("Content-Type")?.startsWith("application/json");
    return isJson ? await response.json() : { ok: false, message: (await response.text()).slice(0, 200) };
  } catch {
    return { ok: false, message: request.dry_run ? NO_CONTACT : NO_ANSWER };
  }
}

// Signs in without leaving the page, so that the command can be sent again.
async function signIn() {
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

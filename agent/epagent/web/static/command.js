// Sends one command, and always gives a reply that can be shown.

import { isLost } from "./contact.js";
import { signIn } from "./sign-in.js";

const PATIENCE = 120000;
const RETRY_AFTER = 700;
const NO_CONTACT = "Nothing was done, as there is no contact with the agent.";
const NO_ANSWER = 'The agent did not answer. Look under "Who did what" before you try again.';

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

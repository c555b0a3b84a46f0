// Keeps the offer to undo the last answer from page to page. The Answers page can undo it at any later time.

import { get, signedInAs } from "./live.js";

const LASTS = 15 * 60 * 1000;

export function keptOffer() {
  return JSON.parse(sessionStorage.getItem("undo"));
}

export function dropOffer() {
  sessionStorage.removeItem("undo");
}

// `request` undoes the answer that `reply` is about.
export function keepOffer(reply, request) {
  sessionStorage.setItem("undo", JSON.stringify({ reply, request, user: signedInAs(), until: Date.now() + LASTS }));
}

// An offer ends with its session, and when somebody else undoes or replaces its answer.
export async function stillHolds({ request, user, until }) {
  if (Date.now() > until || user !== signedInAs()) return false;
  try {
    return JSON.parse(await get(`in-force.json?${new URLSearchParams({ name: request.monitor, answer: request.answer })}`));
  } catch {
    return true; // the agent cannot say just now
  }
}

// Keeps the offer to undo the last answer from page to page, for as long as undoing is possible.

import { get, signedInAs } from "./live.js";

const LASTS = 15 * 60 * 1000;

export function keptOffer() {
  return JSON.parse(sessionStorage.getItem("undo"));
}

export function dropOffer() {
  sessionStorage.removeItem("undo");
}

// `request` undoes the action that `reply` tells of, and `recipe` is the one that the action was about.
export async function keepOffer(reply, request, recipe) {
  const offer = { reply, request, recipe, user: signedInAs(), until: Date.now() + LASTS };
  offer.baseline = (await inForce(offer))?.baseline;
  sessionStorage.setItem("undo", JSON.stringify(offer));
}

// An offer ends with its session, with a relearn or a roll back, and when somebody else removes its lessons.
export async function stillHolds(offer) {
  if (Date.now() > offer.until || offer.user !== signedInAs()) return false;
  const now = await inForce(offer);
  if (!now) return true;
  const hasItsLessons = (offer.request.lesson ?? []).every((number) => now.lessons.includes(number));
  return hasItsLessons && now.baseline === (offer.baseline ?? now.baseline);
}

// Gives null if the agent cannot say just now.
async function inForce({ request, recipe }) {
  try {
    return JSON.parse(await get(`in-force.json?${new URLSearchParams({ name: request.monitor, recipe })}`));
  } catch {
    return null;
  }
}

// The questions that an action may ask. Their markup is in dialogs.html.

export function part(root, name) {
  return root.querySelector(`[data-part="${name}"]`);
}

export function showWarnings(root, warnings = []) {
  const lines = warnings.map((warning) => {
    const line = document.createElement("p");
    line.className = "problem";
    line.textContent = warning;
    return line;
  });
  part(root, "warnings").replaceChildren(...lines);
}

// Gives the value of the button that closed the dialog, or "" if it was cancelled.
export function answerTo(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue), { once: true });
  });
}

export async function confirmed(question, label) {
  const dialog = document.getElementById("question");
  dialog.querySelector("h2").textContent = question;
  dialog.querySelector(".primary").textContent = label;
  return Boolean(await answerTo(dialog));
}

// Gives the seconds and the same in words, or null.
export async function timeToShelve(monitor) {
  const dialog = document.getElementById("shelving");
  dialog.querySelector("h2").textContent = `Shelve ${monitor}`;
  const seconds = Number(await answerTo(dialog));
  return seconds ? { seconds, words: dialog.querySelector(`[value="${seconds}"]`).textContent } : null;
}

for (const button of document.querySelectorAll("dialog [data-cancel]")) {
  button.addEventListener("click", () => button.closest("dialog").close(""));
}

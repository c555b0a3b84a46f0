// Makes an element look like a fresh copy of itself, and keeps the nodes that have focus or typed text.

export function patch(shown, fresh) {
  if (shown.nodeType !== Node.ELEMENT_NODE) {
    if (shown.nodeValue !== fresh.nodeValue) shown.nodeValue = fresh.nodeValue;
  } else if (!shown.isEqualNode(fresh)) {
    patchAttributes(shown, fresh);
    if (!shown.hasAttribute("data-keep")) patchChildren(shown, fresh);
  }
}

function patchAttributes(shown, fresh) {
  if (shown instanceof HTMLDetailsElement) fresh.toggleAttribute("open", shown.open);
  for (const name of shown.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
}

// A button is only ever matched with one of the same label, so that focus never lands on another action.
function kindOf(node) {
  const label = node.nodeName === "BUTTON" ? node.textContent : "";
  return `${node.nodeName}#${node.id ?? ""} ${label}`;
}

function patchChildren(shown, fresh) {
  const spare = new Map();
  for (const child of shown.childNodes) {
    const kind = kindOf(child);
    if (!spare.has(kind)) spare.set(kind, []);
    spare.get(kind).push(child);
  }
  const wanted = [...fresh.childNodes].map((child) => {
    const match = spare.get(kindOf(child))?.shift();
    if (match) patch(match, child);
    return match ?? child;
  });
  for (const child of [...spare.values()].flat()) child.remove();

  // Moving a node takes its focus away, so the others are arranged around the one that has it.
  let next = null;
  for (const child of wanted.reverse()) {
    const isInPlace = child.parentNode === shown && child.nextSibling === next;
    if (!isInPlace && !child.contains(document.activeElement)) shown.insertBefore(child, next);
    next = child;
  }
}

// The part of an axis that is shown, and its buttons. Several plots can share one.
"use strict";

class Zoom {
  constructor(changed) {
    this.changed = changed;
    this.whole = [0, 1];
    this.part = null;
    this.cursor = null;
    const button = (text, name, action) => {
      const element = make("button", "", text);
      Object.assign(element, { type: "button", title: name });
      element.setAttribute("aria-label", name);
      element.addEventListener("click", action);
      return element;
    };
    this.whenZoomed = [
      button("−", "Zoom out", () => this.scale(2)),
      button("◀", "Move left", () => this.move(-0.5)),
      button("▶", "Move right", () => this.move(0.5)),
      button("Reset", "Reset zoom", () => this.set(null)),
    ];
    this.buttons = make(
      "div",
      "chart-zoom",
      button("+", "Zoom in", () => this.scale(0.5)),
      ...this.whenZoomed,
    );
    this.showButtons();
  }

  get range() {
    return this.part ?? this.whole;
  }

  /** `finest` is the narrowest part that is worth showing. */
  fit(whole, finest) {
    [this.whole, this.finest] = [whole, finest];
    this.part = this.part && this.within(this.part);
    this.showButtons();
  }

  within([from, to]) {
    const [low, high] = this.whole;
    const width = Math.max(to - from, this.finest);
    if (width >= (high - low) * 0.999) return null;
    const start = Math.min(Math.max((from + to - width) / 2, low), high - width);
    return [start, start + width];
  }

  set(part) {
    this.part = part && this.within(part);
    this.showButtons();
    this.changed();
  }

  /** Zooms around the cursor if that is in view, or else around the point of interest. */
  scale(factor) {
    const [from, to] = this.range;
    const middle =
      [this.cursor, this.interest].find((x) => x != null && x >= from && x <= to) ?? (from + to) / 2;
    const half = ((to - from) * factor) / 2;
    this.set([middle - half, middle + half]);
  }

  move(share) {
    const [from, to] = this.range;
    this.set([from + share * (to - from), to + share * (to - from)]);
  }

  showButtons() {
    // A button that was disabled outright would lose the keyboard's focus.
    for (const button of this.whenZoomed) button.setAttribute("aria-disabled", !this.part);
  }
}

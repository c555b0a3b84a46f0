// One canvas: a Chart.js chart with a read-out and a zoom, by pointer, touch and keyboard.
// The chart scripts are plain scripts, not modules, so that the report can carry them in one file.
"use strict";

const COLOURS = { ink: "#1c232b", soft: "#56616d", grid: "#e9ecef", band: "#cdd9e6", bad: "#b3190f", warn: "#8a5200", blue: "#15569e" };
const LEAST_DRAG = 14; // pixels; less is a tap

function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function amount(value, unit = "") {
  return `${Number(value.toPrecision(6))} ${unit}`.trim();
}

function localTime(date) {
  return new Date(date).toLocaleString([], { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
}

function extent(...lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  return [low, high];
}

function padded([low, high], share) {
  const margin = (high - low) * share || Math.abs(high) / 100 || 1;
  return [low - margin, high + margin];
}

/** The part of an axis that is shown. Several plots can share one. */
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
    this.buttons = make("div", "chart-zoom", button("+", "Zoom in", () => this.scale(0.5)), ...this.whenZoomed);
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

  /** About the cursor if that is in view, or else about the point of interest. */
  scale(factor) {
    const [from, to] = this.range;
    const middle = [this.cursor, this.interest].find((x) => x != null && x >= from && x <= to) ?? (from + to) / 2;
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

/** Draws in the axes' own units. */
class Pen {
  constructor({ ctx, scales, chartArea }) {
    Object.assign(this, { context: ctx, scales, area: chartArea, labels: [] });
  }

  x(value) {
    return Math.min(Math.max(this.scales.x.getPixelForValue(value), -1e6), 1e6);
  }

  y(value) {
    return Math.min(Math.max(this.scales.y.getPixelForValue(value), -1e6), 1e6);
  }

  pixels(points, { colour, fill, width = 1, dash = [] }) {
    const { context } = this;
    context.beginPath();
    for (const [x, y] of points) context.lineTo(x, y);
    if (fill) {
      context.closePath();
      context.fillStyle = fill;
      context.fill();
    }
    if (colour) {
      Object.assign(context, { strokeStyle: colour, lineWidth: width, lineJoin: "round" }).setLineDash(dash);
      context.stroke();
    }
  }

  path(points, style) {
    this.pixels(points.map(([x, y]) => [this.x(x), this.y(y)]), style);
  }

  upright(x, style) {
    this.pixels([[this.x(x), this.area.top], [this.x(x), this.area.bottom]], style);
  }

  level(y, style) {
    this.pixels([[this.area.left, this.y(y)], [this.area.right, this.y(y)]], style);
  }

  stretch(from, to, style) {
    const [left, right] = [Math.min(this.x(from), this.x(to)) - 1, Math.max(this.x(from), this.x(to)) + 1];
    const [top, bottom] = [this.area.top - 2, this.area.bottom + 2];
    this.pixels([[left, top], [right, top], [right, bottom], [left, bottom]], style);
  }

  /** Piece by piece, as the x values may turn back. */
  band(xs, low, high, colour) {
    for (let at = 1; at < xs.length; at++) {
      const corners = [[xs[at - 1], low[at - 1]], [xs[at], low[at]], [xs[at], high[at]], [xs[at - 1], high[at - 1]]];
      this.path(corners, { colour, fill: colour, width: 1.5 });
    }
  }

  /** At a pixel, or as near to it as the frame and the earlier labels allow. */
  label(text, x, y, colour, bold = false) {
    const { context, area } = this;
    context.font = `${bold ? 700 : 500} 13px system-ui, sans-serif`;
    const width = context.measureText(text).width;
    const left = Math.max(Math.min(x, area.right - width - 3), area.left + 3);
    let base = Math.min(Math.max(y, area.top + 13), area.bottom - 4);
    const step = base < (area.top + area.bottom) / 2 ? 14 : -14;
    const collides = (other) => Math.abs(other.base - base) < 14 && left < other.right && other.left < left + width;
    while (this.labels.some(collides)) base += step;
    this.labels.push({ left, right: left + width, base });
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 3, fillStyle: colour, textAlign: "left", textBaseline: "alphabetic" });
    context.setLineDash([]);
    context.strokeText(text, left, base);
    context.fillText(text, left, base);
  }
}

const plotsByFrame = new WeakMap();
// Only plots near the window hold a chart, so that eighty sensors cost no more than ten.
const nearWindow = new IntersectionObserver(
  (entries) => entries.forEach((entry) => plotsByFrame.get(entry.target).setNear(entry.isIntersecting)),
  { rootMargin: "400px" },
);
const allPlots = new Set();
addEventListener("beforeprint", () => allPlots.forEach((plot) => plot.setNear(true)));

/**
 * `describe()` gives what to draw: `name` (for screen readers), `x` and `y` (Chart.js scales), `datasets`,
 * `stops` (the {x, y} at which the read-out can stand), `read(index)` (its text), `hint` (its text until then),
 * and optionally `under(pen)`, `over(pen)` and `open(index)`.
 */
class Plot {
  constructor(zoom, describe) {
    Object.assign(this, { zoom, describe, cursor: null, drag: null, chart: null });
    this.canvas = make("canvas");
    this.canvas.tabIndex = 0;
    this.canvas.setAttribute("role", "img");
    this.frame = make("div", "chart-frame", this.canvas);
    this.readout = make("p", "chart-readout");
    this.caption = make("figcaption");
    this.figure = make("figure", "", this.caption, this.frame, this.readout);
    const listeners = {
      pointerdown: this.press, pointermove: this.slide, pointerup: this.release,
      pointercancel: this.abandon, pointerleave: this.leave, keydown: this.key,
    };
    for (const [type, listener] of Object.entries(listeners)) this.canvas.addEventListener(type, listener.bind(this));
    plotsByFrame.set(this.frame, this);
    nearWindow.observe(this.frame);
    allPlots.add(this);
  }

  remove() {
    nearWindow.unobserve(this.frame);
    allPlots.delete(this);
    this.setNear(false);
    this.figure.remove();
  }

  setNear(isNear) {
    if (isNear && !this.chart) {
      this.chart = new Chart(this.canvas, { type: "scatter", options: this.options(), plugins: [this.painter()] });
      this.draw();
    } else if (!isNear && this.chart) {
      this.chart.destroy();
      this.chart = null;
    }
  }

  options(x = {}, y = {}) {
    const scale = (own, most) => ({
      type: "linear", grid: { color: COLOURS.grid }, ...own,
      title: { display: Boolean(own.title), text: own.title, color: COLOURS.soft, padding: 0 },
      ticks: { color: COLOURS.soft, includeBounds: false, maxRotation: 0, maxTicksLimit: most, ...own.ticks },
    });
    return {
      animation: false, events: [], maintainAspectRatio: false, locale: "en-US", layout: { autoPadding: false, padding: { top: 6, right: 10 } },
      plugins: { legend: { display: false }, tooltip: { enabled: false } },
      scales: { x: scale(x, 9), y: scale(y, 7) },
    };
  }

  draw() {
    if (!this.chart) return;
    const { name, x, y, datasets } = (this.shown = this.describe());
    const [min, max] = this.zoom.range;
    this.canvas.setAttribute("aria-label", `${name}. Arrow keys read it out; plus and minus zoom.`);
    this.chart.options = this.options({ min, max, ...x }, y);
    this.chart.data.datasets = datasets.map((dataset) => ({ pointRadius: 0, clip: 0, ...dataset }));
    this.chart.update();
    this.showReadout();
  }

  painter() {
    const clipped = (paint) => (chart) => {
      if (!this.shown) return;
      Chart.helpers.clipArea(chart.ctx, chart.chartArea);
      paint(new Pen(chart));
      Chart.helpers.unclipArea(chart.ctx);
    };
    return {
      id: "painter",
      beforeDatasetsDraw: clipped((pen) => this.shown.under?.(pen)),
      afterDatasetsDraw: clipped((pen) => {
        this.shown.over?.(pen);
        const stop = this.shown.stops[this.index];
        if (stop) pen.upright(stop.x, { colour: COLOURS.blue, width: 1.5 });
        if (this.drag?.isWide) pen.stretch(this.drag.from, this.drag.to, { fill: "#15569e26", colour: COLOURS.blue });
      }),
    };
  }

  /** The cursor is kept by its stop's `key`, so it stays put when the stops change. */
  get index() {
    return this.shown.stops.findIndex((stop) => stop.key === this.cursor);
  }

  point(index) {
    const stop = this.shown.stops[index];
    [this.cursor, this.zoom.cursor] = [stop?.key ?? null, stop?.x ?? null];
    this.showReadout();
    this.chart.draw();
  }

  showReadout() {
    const { index } = this;
    setText(this.readout, index < 0 ? (this.shown.hint ?? "") : this.shown.read(index));
  }

  /** Mostly by x; y decides where a curve turns back. A stop's `pull` draws a finger from that many pixels away. */
  nearest(event) {
    const pen = new Pen(this.chart);
    const [min, max] = this.zoom.range;
    let [best, least] = [-1, Infinity];
    this.shown.stops.forEach((stop, index) => {
      if (stop.x < min || stop.x > max) return;
      const [across, up] = [pen.x(stop.x) - event.offsetX, pen.y(stop.y ?? 0) - event.offsetY];
      const isPulled = Math.hypot(across, up) < stop.pull;
      const distance = Math.abs(across) + (this.shown.turnsBack ? Math.abs(up) : 0) - (isPulled ? stop.pull : 0);
      if (distance < least) [best, least] = [index, distance];
    });
    return best;
  }

  press(event) {
    if (!this.chart || !event.isPrimary || event.button) return;
    this.drag = { pixel: event.offsetX, from: this.chart.scales.x.getValueForPixel(event.offsetX) };
    this.canvas.setPointerCapture(event.pointerId);
  }

  slide(event) {
    if (!this.chart || !event.isPrimary) return;
    if (this.drag && !this.isFixed) {
      this.drag.to = this.chart.scales.x.getValueForPixel(event.offsetX);
      this.drag.isWide = Math.abs(event.offsetX - this.drag.pixel) > LEAST_DRAG;
    }
    this.readout.removeAttribute("aria-live");
    this.point(this.nearest(event));
  }

  release(event) {
    const { drag } = this;
    if (!drag || !this.chart || !event.isPrimary) return;
    this.drag = null;
    if (drag.isWide) {
      this.zoom.set(extent([drag.from, drag.to]));
    } else {
      this.point(this.nearest(event));
      if (this.index >= 0) this.shown.open?.(this.index);
    }
  }

  /** The browser has taken the touch, to scroll the page. */
  abandon() {
    this.drag = null;
    if (this.chart) this.point(-1);
  }

  leave(event) {
    if (event.pointerType === "mouse" && this.chart && document.activeElement !== this.canvas) this.point(-1);
  }

  key(event) {
    if (!this.chart || event.ctrlKey || event.metaKey || event.altKey) return;
    const { stops, open, start = 0 } = this.shown;
    const go = (index) => {
      const stop = stops[(index = Math.min(Math.max(index, 0), stops.length - 1))];
      if (!stop) return;
      this.readout.setAttribute("aria-live", "polite");
      this.point(index);
      const [from, to] = this.zoom.range;
      if (stop.x < from || stop.x > to) this.zoom.set([stop.x - (to - from) / 2, stop.x + (to - from) / 2]);
    };
    const step = (by) => go(this.index < 0 ? start : this.index + by * (event.shiftKey ? 10 : 1));
    const zooming = { "+": () => this.zoom.scale(0.5), "=": () => this.zoom.scale(0.5), "-": () => this.zoom.scale(2), Escape: () => this.zoom.set(null) };
    const action = {
      ArrowLeft: () => step(-1), ArrowRight: () => step(1), Home: () => go(0), End: () => go(stops.length - 1),
      Enter: () => this.index >= 0 && open?.(this.index),
      ...(this.isFixed ? {} : zooming),
    }[event.key];
    if (action) {
      event.preventDefault();
      action();
    }
  }
}

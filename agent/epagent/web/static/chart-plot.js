// One canvas: a Chart.js chart with a read-out and a zoom, by pointer, touch and keyboard.
"use strict";

const FEW_PLOTS = 12;
const LEAST_DRAG = 14; // pixels; less is a tap

const plotsByFrame = new WeakMap();
// Of many plots only those near the window hold a chart, so that eighty sensors cost no more than ten.
const nearWindow = new IntersectionObserver(
  (entries) =>
    entries.forEach((entry) =>
      plotsByFrame.get(entry.target).setNear(entry.isIntersecting || allPlots.size <= FEW_PLOTS),
    ),
  { rootMargin: "400px" },
);
const allPlots = new Set();
addEventListener("beforeprint", () => allPlots.forEach((plot) => plot.setNear(true)));

/**
 * `describe()` gives what to draw: `name` (for screen readers), `x` and `y` (Chart.js scales), `datasets`,
 * `stops` (the {x, y} at which the read-out can stand), `read(index)` (its text), `hint` (its text until then),
 * and optionally `under(pen)`, `over(pen)` and `open(index)`. Where there are several curves, each stop names its
 * `curve`, and the keys stay on one.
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
      pointerdown: this.press,
      pointermove: this.slide,
      pointerup: this.release,
      pointercancel: this.abandon,
      pointerleave: this.leave,
      keydown: this.key,
    };
    for (const [type, listener] of Object.entries(listeners))
      this.canvas.addEventListener(type, listener.bind(this));
    this.canvas.addEventListener("focus", () => this.setNear(true));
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
      this.chart = new Chart(this.canvas, {
        type: "scatter",
        options: this.options(),
        plugins: [this.painter()],
      });
      this.draw();
    } else if (!isNear && this.chart) {
      this.chart.destroy();
      this.chart = null;
    }
  }

  options(x = {}, y = {}) {
    const scale = (own, most) => ({
      type: "linear",
      grid: { color: COLOURS.grid },
      ...own,
      title: { display: Boolean(own.title), text: own.title, color: COLOURS.soft, padding: 0 },
      ticks: {
        color: COLOURS.soft,
        format: { useGrouping: false }, // in many countries, 1,500 is one and a half
        includeBounds: false,
        maxRotation: 0,
        maxTicksLimit: most,
        ...own.ticks,
      },
    });
    return {
      animation: false,
      events: [],
      maintainAspectRatio: false,
      locale: "en-US",
      layout: { autoPadding: false, padding: { top: 6, right: 10 } },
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
        if (stop) pen.vertical(stop.x, { colour: COLOURS.blue, width: 1.5 });
        if (stop && this.shown.turnsBack) pen.dot(stop, COLOURS.blue);
        if (this.drag?.isWide)
          pen.stretch(this.drag.from, this.drag.to, { fill: "#15569e26", colour: COLOURS.blue });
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

  /**
   * Returns the index of the stop nearest to the pointer. Only x counts, unless the curve turns back.
   * A stop's `pull` makes it win from that many pixels away.
   */
  nearest(event) {
    const pen = new Pen(this.chart);
    const [min, max] = this.zoom.range;
    let [best, least] = [-1, Infinity];
    this.shown.stops.forEach((stop, index) => {
      if (stop.x < min || stop.x > max) return;
      const [across, up] = [pen.x(stop.x) - event.offsetX, pen.y(stop.y ?? 0) - event.offsetY];
      const isPulled = Math.hypot(across, up) < stop.pull;
      const distance =
        Math.abs(across) + (this.shown.turnsBack ? Math.abs(up) : 0) - (isPulled ? stop.pull : 0);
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
    const curve = stops[this.index < 0 ? start : this.index]?.curve;
    const curves = stops.map((stop) => stop.curve);
    const go = (index) => {
      index = Math.min(Math.max(index, curves.indexOf(curve)), curves.lastIndexOf(curve));
      const stop = stops[index];
      if (!stop) return;
      this.readout.setAttribute("aria-live", "polite");
      this.point(index);
      const [from, to] = this.zoom.range;
      if (stop.x < from || stop.x > to) this.zoom.set([stop.x - (to - from) / 2, stop.x + (to - from) / 2]);
    };
    const step = (by) => go(this.index < 0 ? start : this.index + by * (event.shiftKey ? 10 : 1));
    const zooming = {
      "+": () => this.zoom.scale(0.5),
      "=": () => this.zoom.scale(0.5),
      "-": () => this.zoom.scale(2),
      Escape: () => this.zoom.set(null),
    };
    const action = {
      ArrowLeft: () => step(-1),
      ArrowRight: () => step(1),
      Home: () => go(0),
      End: () => go(stops.length - 1),
      Enter: () => this.index >= 0 && open?.(this.index),
      ...(this.isFixed ? {} : zooming),
    }[event.key];
    if (action) {
      event.preventDefault();
      action();
    }
  }
}

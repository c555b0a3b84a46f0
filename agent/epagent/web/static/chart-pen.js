// Draws on a chart in the axes' own units.
"use strict";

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

  /** `line` and `box` take pixels. */
  line(x1, y1, x2, y2, style) {
    this.pixels([[x1, y1], [x2, y2]], style);
  }

  box(left, top, right, bottom, style) {
    this.pixels([[left, top], [right, top], [right, bottom], [left, bottom]], style);
  }

  vertical(x, style) {
    this.line(this.x(x), this.area.top, this.x(x), this.area.bottom, style);
  }

  horizontal(y, style) {
    this.line(this.area.left, this.y(y), this.area.right, this.y(y), style);
  }

  /** Marks a range of the x axis. */
  stretch(from, to, style) {
    const [left, right] = [Math.min(this.x(from), this.x(to)) - 1, Math.max(this.x(from), this.x(to)) + 1];
    this.box(left, this.area.top - 2, right, this.area.bottom + 2, style);
  }

  dot({ x, y }, colour, fill = colour) {
    const { context } = this;
    context.beginPath();
    context.arc(this.x(x), this.y(y), 3.5, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: colour, fillStyle: fill, lineWidth: 1.5 }).setLineDash([]);
    context.fill();
    context.stroke();
  }

  band({ xs, low, high }, colour) {
    const [out, back] = [low, high].map((edge) => edge.map((y, at) => [xs[at], y]));
    this.path([...out, ...back.reverse()], { colour, fill: colour, width: 1.5 });
  }

  /** Writes text at a pixel, or as near to it as the frame and the earlier labels allow. */
  label(text, x, y, colour, bold = false) {
    const { context, area } = this;
    context.font = `${bold ? 700 : 500} 13px system-ui, sans-serif`;
    const width = context.measureText(text).width;
    const left = Math.max(Math.min(x, area.right - width - 3), area.left + 3);
    let base = Math.min(Math.max(y, area.top + 13), area.bottom - 4);
    const step = base < (area.top + area.bottom) / 2 ? 14 : -14;
    const collides = (other) =>
      Math.abs(other.base - base) < 14 && left < other.right && other.left < left + width;
    while (this.labels.some(collides)) base += step;
    this.labels.push({ left, right: left + width, base });
    Object.assign(context, {
      strokeStyle: "#fff",
      lineWidth: 3,
      fillStyle: colour,
      textAlign: "left",
      textBaseline: "alphabetic",
    });
    context.setLineDash([]);
    context.strokeText(text, left, base);
    context.fillText(text, left, base);
  }
}

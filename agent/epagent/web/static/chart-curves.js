// A chart for each sensor, of one cycle or of several laid over each other.
"use strict";

const LINE_STYLES = [
  [COLOURS.ink, []],
  [COLOURS.blue, [9, 4]],
  ["#a34a00", [2, 3]],
  ["#17693a", [12, 3, 2, 3]],
  ["#7a3e9d", [5, 5]],
  ["#00707a", [18, 5]],
  ["#a8326e", [9, 3, 2, 3, 2, 3]],
  ["#5f5a1c", [2, 8]],
];
const letterOf = (cycle) => String.fromCharCode(65 + cycle);
const sampleOf = (line, index) => line.at?.[index] ?? index;
const withUnit = ({ name, unit }) => (unit ? `${name} (${unit})` : name);

/** Returns the value at a sample. Between the samples that were kept, it is interpolated. */
function valueAt(line, sample) {
  if (!line.at && sample in line.y) return line.y[sample];
  let [low, high] = [0, line.y.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sampleOf(line, middle) <= sample) low = middle;
    else high = middle;
  }
  const share = (sample - sampleOf(line, low)) / (sampleOf(line, high) - sampleOf(line, low) || 1);
  return line.y[low] + share * (line.y[high] - line.y[low]);
}

/** The index at which the outward stroke ends: the last that lies furthest from the start. */
function turningPoint(xs) {
  return xs.reduce((turn, x, at) => (Math.abs(x - xs[0]) >= Math.abs(xs[turn] - xs[0]) ? at : turn), 0);
}

/** One cycle of one sensor, placed along an axis. `axisLine` is given if that axis is another sensor. */
class Curve {
  constructor(line, place, axisLine) {
    Object.assign(this, { line, axisLine, ys: line.y, filled: new Set(line.filled) });
    this.xs = line.y.map((_, at) => place(sampleOf(line, at)));
    this.turn = turningPoint(this.xs);
    [this.width, this.height] = [this.xs, this.ys].map((values) => extent(values)).map(([a, b]) => b - a);
  }

  /** The first and the last index of a stroke. Along time or samples, the outward stroke is the whole cycle. */
  stroke(isReturn) {
    return isReturn ? [this.turn, this.xs.length - 1] : [0, this.turn];
  }

  /** How much of its stroke's samples lie before an index. */
  progress(at, isReturn) {
    const [first, last, sample] = [...this.stroke(isReturn), at].map((each) => sampleOf(this.line, each));
    return (sample - first) / (last - first || 1);
  }

  /** The reading at an index, which may lie between two. */
  readingAt(at) {
    const [before, after] = [Math.floor(at), Math.ceil(at)];
    const isFilled = [before, after].some((each) => this.filled.has(sampleOf(this.line, each)));
    const isEstimate = Boolean(this.axisLine?.at || (this.line.at && before < after));
    const y = this.ys[before] + (at - before) * (this.ys[after] - this.ys[before]);
    return { y: before < after ? rounded(y, this.height, isEstimate ? 3 : 5) : y, isFilled, isEstimate };
  }

  /**
   * The reading at a position on one stroke, or null if that never gets there. A stroke that rests at the position
   * passes it many times, and then `progress` picks among them.
   */
  readingOver(x, isReturn, progress) {
    const [{ xs }, [first, last]] = [this, this.stroke(isReturn)];
    let [found, least, nearest] = [null, Infinity, first];
    for (let at = first; at <= last; at++) {
      if (Math.abs(xs[at] - x) <= Math.abs(xs[nearest] - x)) nearest = at;
      const isHit = Math.abs(xs[at] - x) <= 1e-12 * this.width;
      if (!isHit && !(at < last && (xs[at] - x) * (xs[at + 1] - x) < 0)) continue;
      const distance = Math.abs(this.progress(at, isReturn) - progress);
      if (distance <= least)
        [found, least] = [isHit ? at : at + (x - xs[at]) / (xs[at + 1] - xs[at]), distance];
    }
    if (found !== null) return this.readingAt(found);
    // No two strokes turn at quite the same position, and the end of the stroke is where people look.
    const isClose = this.axisLine && Math.abs(xs[nearest] - x) <= 0.03 * this.width;
    return isClose ? { ...this.readingAt(nearest), x: xs[nearest] } : null;
  }

  /** The indices to draw in the zoomed part: the lowest and the highest of each short stretch. */
  detail([from, to]) {
    const { xs, ys } = this;
    const isSeen = (at) =>
      Math.max(xs[at], xs[at + 1] ?? xs[at]) >= from && Math.min(xs[at], xs[at + 1] ?? xs[at]) <= to;
    const seen = [...xs.keys()].filter((at) => isSeen(at) || isSeen(at - 1));
    const [kept, width] = [[], Math.ceil(seen.length / 1000)];
    for (let start = 0; start < seen.length; start += width) {
      const stretch = seen.slice(start, start + width).sort((a, b) => ys[a] - ys[b]);
      kept.push(stretch[0], stretch[stretch.length - 1]);
    }
    return kept;
  }
}

function legendEntry(cycle, at) {
  const [colour, dash] = LINE_STYLES[at];
  const swatch = Object.assign(make("canvas"), { width: 52, height: 10 });
  new Pen({ ctx: swatch.getContext("2d") }).line(0, 5, 52, 5, { colour, dash, width: 2 });
  return make("li", "", swatch, make("b", "", letterOf(at)), cycle.label);
}

/** Shows a plot for each sensor, with one zoom and one choice of axis for all. */
class CurvesView {
  constructor() {
    this.zoom = new Zoom(() => this.draw());
    this.wholeCycle = new Zoom(() => {}); // for the sensor that the others are plotted over
    this.plots = new Map();
    this.fetched = new Map(); // by address, the real values of thinned lines
    this.choice = make("select");
    this.choice.addEventListener("change", () => {
      this.chosenAxis = this.choice.value;
      this.update(this.drawing);
    });
    this.chooser = make("label", "", "Plot over ", this.choice);
    this.bar = make("div", "chart-bar", this.chooser, this.zoom.buttons);
    this.legend = make("ul", "chart-legend");
    this.grid = make("div", "chart-grid");
    this.root = make("div", "chart-curves", this.bar, this.legend, this.grid);
  }

  update(drawing) {
    if (drawing !== this.drawing) this.fetched.clear();
    this.drawing = drawing;
    const find = (key) => drawing.axes.find((axis) => axis.key === key);
    // Under a zoom the axis stays, though the next cycle may have broken a limit along another.
    const axis = find(this.chosenAxis) ?? (this.zoom.part && find(this.axis.key)) ?? find(drawing.over);
    if (axis.key !== this.axis?.key) this.zoom.part = this.zoom.cursor = null;
    this.axis = axis;
    this.showControls();
    this.showPlots();
    this.fit(this.zoom, axis);
    this.fit(this.wholeCycle, drawing.axes[0]);
    const marked = drawing.sensors.find((sensor) => sensor.marked)?.marked;
    this.zoom.interest = marked && this.placer(axis, 0)((marked[0] + marked[1]) / 2);
    this.draw();
  }

  remove() {
    this.plots.forEach((plot) => plot.remove());
  }

  draw() {
    this.plots.forEach((plot) => plot.draw());
  }

  showControls() {
    const { axes, cycles, small, crowd } = this.drawing;
    const offered = JSON.stringify(axes);
    if (offered !== this.offered)
      this.choice.replaceChildren(...axes.map((axis) => new Option(withUnit(axis), axis.key)));
    [this.offered, this.choice.value] = [offered, this.axis.key];
    [this.bar.hidden, this.chooser.hidden] = [small, axes.length < 2];
    this.legend.replaceChildren(...(cycles.length > 1 && !crowd ? cycles.map(legendEntry) : []));
  }

  showPlots() {
    const { sensors, small } = this.drawing;
    for (const [name, plot] of this.plots) {
      if (!sensors.some((sensor) => sensor.name === name) && this.plots.delete(name)) plot.remove();
    }
    sensors.forEach((sensor, at) => {
      const plot = this.plots.get(sensor.name) ?? new Plot(this.zoom, () => this.describe(plot));
      this.plots.set(sensor.name, plot);
      plot.sensor = sensor;
      plot.axis = sensor.key === this.axis.key ? this.drawing.axes[0] : this.axis;
      plot.zoom = plot.axis === this.axis ? this.zoom : this.wholeCycle;
      plot.isFixed = small || plot.zoom !== this.zoom;
      plot.figure.classList.toggle(
        "leading",
        at === 0 && (Boolean(sensor.deviates) || sensors.length === 1 || this.drawing.cycles.length > 1),
      );
      const remark = sensor.deviates ? "▲ deviation" : sensor.alsoOff && "▲ also off";
      plot.caption.replaceChildren(withUnit(sensor), ...(remark ? [" ", make("b", "", remark)] : []));
      if (this.grid.children[at] !== plot.figure)
        this.grid.insertBefore(plot.figure, this.grid.children[at] ?? null);
    });
  }

  /** The sensor that serves as this axis, unless the axis runs evenly with the samples. */
  sensorOf(axis) {
    return this.drawing.cycles.every(({ spans }) => spans[axis.key])
      ? null
      : this.drawing.sensors.find((sensor) => sensor.key === axis.key);
  }

  /** A function from a cycle's sample to its place on the axis. */
  placer(axis, cycle) {
    const sensor = this.sensorOf(axis);
    const line = sensor && this.lineOf(sensor, cycle);
    if (line) return (sample) => valueAt(line, sample);
    const { spans } = this.drawing.cycles[cycle];
    const [first, last] = spans[axis.key];
    return (sample) => first + ((last - first) * sample) / (spans.samples[1] || 1);
  }

  /** The band's strips, each with `xs`, `low` and `high`. */
  bandOf(sensor, axis) {
    return this.drawing.strips[axis.key].map(([first, last, which]) => {
      const { low, high } = sensor.edges[which];
      return { xs: low.map((_, at) => first + ((last - first) * at) / (low.length - 1 || 1)), low, high };
    });
  }

  /** A limit on the cycle's length has no sensor, and goes on the first chart that runs along the chosen axis. */
  limitsOf(sensor) {
    const first = this.drawing.sensors.find(({ key }) => key !== this.axis.key) ?? this.drawing.sensors[0];
    return this.drawing.limits.filter((limit) => (limit.sensor ?? first.name) === sensor.name);
  }

  /** A limit's marks, or null if it lies along another axis. */
  marksOf(limit, axis) {
    const [own, ...others] = this.drawing.cycles.map(({ spans }, cycle) => {
      const xs = this.sensorOf(axis)?.lines[cycle].y;
      const stroke = xs && (xs[turningPoint(xs)] >= xs[0] ? extent(xs) : extent(xs).reverse());
      return limitMarks(limit, axis.key, spans, stroke);
    });
    // Cycles that differ in pace or in their start each have the limit somewhere else.
    const isElsewhere = (marks, mark, at) =>
      mark.xs.some((x, end) => Math.abs(x - marks?.[at].xs[end]) > Math.abs(x) / 100);
    const isShared = (mark, at) => !others.some((marks) => isElsewhere(marks, mark, at));
    return (
      own && own.map((mark, at) => (isShared(mark, at) ? mark : { ...mark, name: `${mark.name} for A` }))
    );
  }

  fit(zoom, axis) {
    const { cycles, strips, limits } = this.drawing;
    const sensor = this.sensorOf(axis);
    const own = sensor ? sensor.lines.map((line) => line.y) : cycles.map((cycle) => cycle.spans[axis.key]);
    const curves = extent(...own, ...strips[axis.key].map(([first, last]) => [first, last]));
    const marks = limits.flatMap((limit) => this.marksOf(limit, axis) ?? []);
    const whole = widenedFor(curves, marks, "xs", 2);
    const isTight = !sensor && whole[0] === curves[0] && whole[1] === curves[1] && whole[0] < whole[1];
    zoom.fit(
      isTight ? whole : padded(whole, 0.02),
      (4 * (curves[1] - curves[0])) / (cycles[0].spans.samples[1] || 1),
    );
  }

  addressOf(sensor, cycle) {
    const { address } = this.drawing.cycles[cycle];
    return address && sensor.lines[cycle].at
      ? `${address}&${new URLSearchParams({ sensor: sensor.name })}`
      : null;
  }

  /** Returns a sensor's line in one cycle, with all of its values once these have been fetched. */
  lineOf(sensor, cycle) {
    return this.fetched.get(this.addressOf(sensor, cycle))?.line ?? sensor.lines[cycle];
  }

  /** Fetches what was thinned out of a plot's lines, and says whether that has failed. */
  fetchRealValues({ sensor, axis }) {
    const addresses = [sensor, this.sensorOf(axis)]
      .flatMap((each) => (each ? each.lines.map((_, cycle) => this.addressOf(each, cycle)) : []))
      .filter(Boolean);
    const requests = addresses
      .filter((address) => !this.fetched.has(address))
      .map((address) => {
        const entry = {};
        this.fetched.set(address, entry);
        return fetch(address)
          .then((response) => (response.ok ? response.json() : Promise.reject(response.status)))
          .then(
            (line) => (entry.line = line),
            () => (entry.failed = true),
          );
      });
    if (requests.length) Promise.all(requests).then(() => this.draw());
    return addresses.some((address) => this.fetched.get(address).failed);
  }

  /** A cycle's curve, and the points of it that are drawn. */
  curveOf({ sensor, axis, zoom }, cycle) {
    const [thinned, line, axisSensor] = [
      sensor.lines[cycle],
      this.lineOf(sensor, cycle),
      this.sensorOf(axis),
    ];
    const curve = new Curve(line, this.placer(axis, cycle), axisSensor && this.lineOf(axisSensor, cycle));
    const drawn =
      line === thinned ? line.y.keys() : [...thinned.at, ...(zoom.part ? curve.detail(zoom.part) : [])];
    curve.points = [...new Set(drawn)]
      .sort((a, b) => a - b)
      .map((at) => {
        const sample = sampleOf(line, at);
        return { key: `${cycle}:${sample}`, curve: cycle, at, sample, x: curve.xs[at], y: curve.ys[at] };
      });
    return curve;
  }

  /** Returns the range that deviates. It is null if that is the whole cycle, as it would only tint the chart. */
  markedStretch({ sensor, axis }, points) {
    const [first, last] = sensor.marked ?? [];
    if (!sensor.marked || (first === 0 && last === points.at(-1).sample)) return null;
    const inside = points.filter(({ sample }) => sample >= first && sample <= last).map(({ x }) => x);
    return extent([first - 0.5, last + 0.5].map(this.placer(axis, 0)), inside);
  }

  /** What every cycle had at the position of one point, and on the same stroke. */
  readout({ sensor, axis }, curves, band, { curve: chosen, at, x, y }) {
    const own = curves[chosen];
    const isReturn = at > own.turn;
    const progress = own.progress(at, isReturn);
    const readings = curves.map((curve) =>
      curve === own
        ? { ...own.readingAt(at), y, isEstimate: false }
        : curve.readingOver(x, isReturn, progress),
    );
    const isEstimate = own.axisLine?.at && !own.axisLine.at.includes(sampleOf(own.line, at));
    const position = own.axisLine && !isEstimate ? x : rounded(x, own.width, isEstimate ? 3 : 6);
    const parts = [`${axis.name} ${isEstimate ? "≈ " : ""}${amount(position, axis.unit)}`];
    if (this.drawing.crowd) {
      const there = readings.filter((reading) => reading && reading.x === undefined);
      const range = rangeInWords(extent(there.map((reading) => reading.y)), sensor.unit);
      parts.push(there.some((reading) => reading.isEstimate) ? `≈ ${range}` : range);
    } else {
      const name = (cycle) => (curves.length > 1 ? letterOf(cycle) : sensor.name);
      parts.push(
        ...readings.map((reading, cycle) => `${name(cycle)} ${readingInWords(reading, sensor, axis)}`),
      );
    }
    for (const { xs, low, high } of own.axisLine ? [] : band) {
      const edges = [low, high].map(
        (y) => new Curve({ y }, (place) => xs[place]).readingOver(x, false, 0)?.y,
      );
      if (!edges.includes(undefined)) parts.push(`baseline ${rangeInWords(edges, sensor.unit)}`);
    }
    // Noise while the machine rests at its furthest point is no return.
    if (isReturn && Math.abs(own.xs.at(-1) - own.xs[own.turn]) > own.width / 10) parts.push("return stroke");
    return parts.join(" · ");
  }

  describe(plot) {
    const { sensor, axis, zoom } = plot;
    const { cycles, crowd, axes } = this.drawing;
    const lacksDetail = zoom.part && this.fetchRealValues(plot);
    const curves = cycles.map((_, cycle) => this.curveOf(plot, cycle));
    const [band, limits] = [this.bandOf(sensor, axis), this.limitsOf(sensor)];
    const [from, to] = zoom.range;
    const isInView = (x) => x >= from && x <= to;
    let heights = extent(
      ...curves.map(({ points }) =>
        points
          .filter((_, at) => [at - 1, at, at + 1].some((near) => isInView(points[near]?.x)))
          .map(({ y }) => y),
      ),
      ...band.flatMap(({ xs, low, high }) =>
        [low, high].map((edge) => edge.filter((_, at) => isInView(xs[at]))),
      ),
    );
    if (heights[0] > heights[1]) heights = extent(sensor.lines[0].y);
    const placed = limits.map((limit) => this.marksOf(limit, axis));
    const marks = placed.flatMap((own) => own ?? []);
    const alongside = marks.filter(({ xs }) => xs[0] <= to && xs[1] >= from);
    const [min, max] = padded(
      widenedFor(heights, alongside, "ys", zoom.part ? 1.3 : 2),
      limits.length ? 0.12 : 0.06,
    );
    const beyond = zoom.part ? [] : marks.filter((mark) => wayTo(mark, zoom.range, [min, max]));
    const stops = curves.flatMap(({ points }) => points);
    const widest = curves.indexOf(curves.reduce((a, b) => (b.width > a.width ? b : a)));
    const marked = this.markedStretch(plot, curves[0].points);
    const hints = [
      ...limits
        .filter((_, at) => !placed[at])
        .map(
          ({ name, along }) => `“${name}” is drawn only over ${axes.find(({ key }) => key === along).name}.`,
        ),
      beyond.length ? `Far off this chart: ${beyond.map(({ name }) => `“${name}”`).join(", ")}.` : "",
      sensor.edges.length && !band.length ? `The band is not drawn over ${axis.name}.` : "",
      lacksDetail ? "The full curve could not be loaded, so some points are left out." : "",
    ];
    return {
      name: `${withUnit(sensor)} over ${withUnit(axis)}`,
      x: { title: withUnit(axis), ticks: axis.key === "samples" ? { precision: 0 } : {} },
      y: { min, max },
      datasets: curves.map(({ points: data }, at) => ({
        label: cycles[at].label,
        data,
        showLine: true,
        borderJoinStyle: "round",
        pointRadius: data.length > 1 ? 0 : 4,
        ...(crowd
          ? { borderColor: "#1c232b55", borderWidth: 1 }
          : { borderColor: LINE_STYLES[at][0], borderDash: LINE_STYLES[at][1], borderWidth: 1.8 }),
      })),
      stops,
      turnsBack: Boolean(this.sensorOf(axis)),
      start: Math.max(
        stops.findIndex(
          ({ curve, sample, x }) => curve === widest && sample >= (sensor.marked?.[0] ?? 0) && isInView(x),
        ),
        0,
      ),
      hint: hints.filter(Boolean).join(" "),
      read: (index) => {
        this.fetchRealValues(plot);
        return this.readout(plot, curves, band, stops[index]);
      },
      under(pen) {
        for (const strip of band) pen.band(strip, COLOURS.band);
        if (marked) pen.stretch(...marked, { fill: "#b3190f14", colour: COLOURS.bad, dash: [4, 3] });
      },
      over(pen) {
        for (const mark of marks)
          drawMark(pen, mark, wayTo(mark, zoom.range, [min, max]), Boolean(zoom.part));
        (crowd ? [] : curves).forEach(({ points, filled }, at) => {
          const seen = points.filter(({ x }) => isInView(x));
          for (const point of seen) if (filled.has(point.sample)) pen.dot(point, LINE_STYLES[at][0], "#fff");
          const point = seen[Math.floor((seen.length * (at + 1)) / (curves.length + 1))];
          if (point && curves.length > 1)
            pen.label(letterOf(at), pen.x(point.x) - 4, pen.y(point.y) - 4, LINE_STYLES[at][0], true);
        });
      },
    };
  }
}

function rangeInWords([low, high], unit) {
  return `${amount(low)} to ${amount(high, unit)}`;
}

function readingInWords(reading, sensor, axis) {
  if (!reading) return "–";
  const { x, y, isEstimate, isFilled } = reading;
  const remarks = [
    x !== undefined && !isEstimate && `at ${amount(x, axis.unit)}`,
    isFilled && "filled in",
  ].filter(Boolean);
  return `${isEstimate ? "≈ " : ""}${amount(y, sensor.unit)}${remarks.length ? ` (${remarks.join(", ")})` : ""}`;
}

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

/** Between the samples that were kept, on a straight line. */
function valueAt(line, sample) {
  let [low, high] = [0, line.y.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sampleOf(line, middle) <= sample) low = middle;
    else high = middle;
  }
  const share = (sample - sampleOf(line, low)) / (sampleOf(line, high) - sampleOf(line, low) || 1);
  return line.y[low] + share * (line.y[high] - line.y[low]);
}

function spliced(line, detail) {
  const at = detail.y.map((_, index) => sampleOf(detail, index));
  const [before, after] = [
    line.at.filter((sample) => sample < at[0]),
    line.at.filter((sample) => sample > at.at(-1)),
  ];
  const y = [...line.y.slice(0, before.length), ...detail.y, ...line.y.slice(line.y.length - after.length)];
  return { at: [...before, ...at, ...after], y };
}

function legendEntry(cycle, at) {
  const [colour, dash] = LINE_STYLES[at];
  const swatch = Object.assign(make("canvas"), { width: 52, height: 10 });
  new Pen({ ctx: swatch.getContext("2d") }).pixels(
    [
      [0, 5],
      [52, 5],
    ],
    { colour, dash, width: 2 },
  );
  return make("li", "", swatch, make("b", "", letterOf(at)), cycle.label);
}

class CurvesView {
  constructor() {
    this.zoom = new Zoom(() => this.draw());
    this.wholeCycle = new Zoom(() => {}); // for the sensor that the others are plotted over
    this.plots = new Map();
    this.details = new Map();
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
    if (drawing !== this.drawing) this.details.clear();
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
    return this.drawing.cycles[0].spans[axis.key]
      ? null
      : this.drawing.sensors.find((sensor) => sensor.key === axis.key);
  }

  /** A function from a cycle's sample to its place on the axis. */
  placer(axis, cycle) {
    const sensor = this.sensorOf(axis);
    if (sensor) return (sample) => valueAt(sensor.lines[cycle], sample);
    const { spans } = this.drawing.cycles[cycle];
    const [first, last] = spans[axis.key];
    return (sample) => first + ((last - first) * sample) / (spans.samples[1] || 1);
  }

  bandPlaces(axis, { low }) {
    const band = this.sensorOf(axis)?.band;
    if (band) return band.low.map((value, at) => (value + band.high[at]) / 2);
    const [first, last] = this.drawing.bandSpans[axis.key];
    const samples = this.drawing.bandSpans.samples[1] + 1;
    const share = (at) =>
      at === 0 ? 0 : at === low.length - 1 ? 1 : (((at + 0.5) * samples) / low.length - 0.5) / (samples - 1);
    return low.map((_, at) => first + (last - first) * share(at));
  }

  limitsOf(sensor) {
    return this.drawing.limits.filter(
      (limit) => !sensor || (limit.sensor ?? this.drawing.sensors[0].name) === sensor.name,
    );
  }

  placed(limits, axis) {
    const shortest = extent(this.sensorOf(axis)?.lines[0].y ?? [])[0];
    return limits.map((limit) => placeLimit(limit, axis.key, this.drawing.cycles[0].spans, shortest));
  }

  fit(zoom, axis) {
    const { cycles, sensors, bandSpans } = this.drawing;
    const sensor = this.sensorOf(axis);
    const own = sensor ? sensor.lines.map((line) => line.y) : cycles.map((cycle) => cycle.spans[axis.key]);
    const curves = extent(...own, sensors[0].band && !sensor ? bandSpans[axis.key] : []);
    const whole = reachingFor(curves, this.placed(this.limitsOf(null), axis), "xs");
    const isTight = !sensor && whole[0] === curves[0] && whole[1] === curves[1] && whole[0] < whole[1];
    zoom.fit(
      isTight ? whole : padded(whole, 0.02),
      (4 * (curves[1] - curves[0])) / (cycles[0].spans.samples[1] || 1),
    );
  }

  /** With what was thinned out of the zoomed part, once that has been fetched. */
  detailed(plot, cycle) {
    const [line, { address }] = [plot.sensor.lines[cycle], this.drawing.cycles[cycle]];
    if (!line.at || !address || !plot.zoom.part) return line;
    const [place, [from, to]] = [this.placer(plot.axis, cycle), plot.zoom.part];
    const crosses = (a, b) => Math.max(place(a), place(b)) >= from && Math.min(place(a), place(b)) <= to;
    const [first, last] = extent(
      line.at.flatMap((sample, at) =>
        at && crosses(line.at[at - 1], sample) ? [line.at[at - 1], sample] : [],
      ),
    );
    if (first > last) return line;
    const key = `${address}&${new URLSearchParams({ sensor: plot.sensor.name })}`;
    const wanted = `${key}&first=${first}&last=${last}`;
    if (this.details.get(key)?.wanted !== wanted) {
      const detail = { wanted };
      this.details.set(key, detail);
      fetch(wanted)
        .then((response) => (response.ok ? response.json() : Promise.reject(response.status)))
        .then(
          (fetched) => (detail.line = spliced(line, fetched)),
          () => (detail.failed = true),
        )
        .then(() => plot.draw());
    }
    plot.lacksDetail ||= this.details.get(key).failed;
    return this.details.get(key).line ?? line;
  }

  /** Null if the deviation is the whole cycle, as marking that would only tint the chart. */
  markedStretch({ sensor, axis }, points) {
    const [first, last] = sensor.marked ?? [];
    if (!sensor.marked || (first === 0 && last === points.at(-1).key)) return null;
    const inside = points.filter(({ key }) => key >= first && key <= last).map(({ x }) => x);
    return extent([first - 0.5, last + 0.5].map(this.placer(axis, 0)), inside);
  }

  describe(plot) {
    const { sensor, axis } = plot;
    const { cycles, crowd, axes } = this.drawing;
    const isLettered = cycles.length > 1 && !crowd;
    plot.lacksDetail = false;
    const curves = cycles.map((_, cycle) => {
      const [line, place] = [this.detailed(plot, cycle), this.placer(axis, cycle)];
      return line.y.map((y, at) => ({ key: sampleOf(line, at), x: place(sampleOf(line, at)), y }));
    });
    const [band, limits] = [sensor.band, this.limitsOf(sensor)];
    const bandXs = band ? this.bandPlaces(axis, band) : [];
    const placed = this.placed(limits, axis);
    const elsewhere = limits
      .filter((_, at) => !placed[at])
      .map((limit) => {
        return `“${limit.name}” is drawn only over ${axes.find(({ key }) => key === limit.along).name}.`;
      });
    const [from, to] = plot.zoom.range;
    const isInView = (x) => x >= from && x <= to;
    let heights = extent(
      ...curves.map((points) =>
        points
          .filter((_, at) => [at - 1, at, at + 1].some((near) => isInView(points[near]?.x)))
          .map(({ y }) => y),
      ),
      ...(band ? [band.low, band.high].map((edge) => edge.filter((_, at) => isInView(bandXs[at]))) : []),
    );
    if (heights[0] > heights[1]) heights = extent(sensor.lines[0].y);
    const [min, max] = padded(
      reachingFor(heights, placed, "ys", plot.zoom.part ? 0.3 : 2),
      limits.length ? 0.12 : 0.06,
    );
    const beyond = plot.zoom.part
      ? []
      : placed.filter((limit) => limit && isOffChart(limit, plot.zoom.range, [min, max]));
    const stops = curves.reduce((longest, points) =>
      points.at(-1).key > longest.at(-1).key ? points : longest,
    );
    const turnsBack = Boolean(this.sensorOf(axis));
    const marked = this.markedStretch(plot, curves[0]);
    return {
      name: `${withUnit(sensor)} over ${withUnit(axis)}`,
      x: { title: withUnit(axis), ticks: axis.key === "samples" ? { precision: 0 } : {} },
      y: { min, max },
      datasets: curves.map((data, at) => ({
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
      turnsBack,
      start: Math.max(
        stops.findIndex(({ key, x }) => key >= (sensor.marked?.[0] ?? 0) && isInView(x)),
        0,
      ),
      hint: [
        ...elsewhere,
        ...beyond.map((limit) => `“${limit.name}” is far off this chart.`),
        plot.lacksDetail ? "The detail could not be fetched, so this curve is thinned." : "",
      ]
        .join(" ")
        .trim(),
      read: (index) => {
        const { key, x } = stops[index];
        const values = curves.map((points) =>
          turnsBack ? points.find((point) => point.key >= key)?.y : heightAt(points, x),
        );
        const parts = [`${axis.name} ${amount(x, axis.unit)}`];
        if (crowd) parts.push(rangeInWords(extent(values), sensor.unit));
        else
          parts.push(
            ...values.map(
              (y, at) =>
                `${isLettered ? letterOf(at) : sensor.name} ${y === undefined ? "–" : amount(y, sensor.unit)}`,
            ),
          );
        if (band && !turnsBack) {
          const edges = [band.low, band.high].map((edge) =>
            heightAt(
              edge.map((y, at) => ({ x: bandXs[at], y })),
              x,
            ),
          );
          if (!edges.includes(undefined)) parts.push(`baseline ${rangeInWords(edges, sensor.unit)}`);
        }
        return parts.join(" · ");
      },
      under(pen) {
        if (band) pen.band(bandXs, band.low, band.high, COLOURS.band);
        if (marked) pen.stretch(...marked, { fill: "#b3190f14", colour: COLOURS.bad, dash: [4, 3] });
      },
      over(pen) {
        for (const limit of placed) if (limit) drawLimit(pen, limit);
        if (!isLettered) return;
        curves.forEach((points, at) => {
          const seen = points.filter(({ x }) => isInView(x));
          const point = seen[Math.floor((seen.length * (at + 1)) / (curves.length + 1))];
          if (point)
            pen.label(letterOf(at), pen.x(point.x) - 4, pen.y(point.y) - 4, LINE_STYLES[at][0], true);
        });
      },
    };
  }
}

function rangeInWords([low, high], unit) {
  return `${amount(low)} to ${amount(high, unit)}`;
}

/** Undefined beyond the curve's ends. */
function heightAt(points, x) {
  const at = points.findIndex(
    (point, index) => point.x === x || (index && (points[index - 1].x - x) * (point.x - x) < 0),
  );
  if (at < 0 || points[at].x === x) return points[at]?.y;
  const [before, after] = [points[at - 1], points[at]];
  return before.y + ((after.y - before.y) * (x - before.x)) / (after.x - before.x);
}

/** Widens a range to take in the limits that are broken or near. A far one would flatten the curve. */
function reachingFor([low, high], limits, side, reach = 1) {
  const isNear = (value) => value >= low - reach * (high - low) && value <= high + reach * (high - low);
  const values = limits
    .filter(Boolean)
    .flatMap((limit) => limit[side].filter((value) => isNear(value) || (limit.broken && reach >= 1)));
  return extent([low, high], values);
}

function isOffChart({ type, xs, ys }, [left, right], [bottom, top]) {
  const misses = (values, low, high) => {
    const known = values.filter((value) => value !== null);
    if (type === "window" || type === "avoid") return Math.max(...known) < low || Math.min(...known) > high;
    return known.length > 0 && known.every((value) => value < low || value > high);
  };
  return type === "max" || type === "min"
    ? misses(ys, bottom, top)
    : misses(xs, left, right) || misses(ys, bottom, top);
}

// Score, alarm rate, and each sensor's level and peak, over a shift, a week or a month.
"use strict";

const MARK_SIGNS = { notice: "◆", answer: "✎", baseline: "■" };

function clockScale([from, to]) {
  const byDay = to - from > 3 * 86_400_000;
  const format = byDay
    ? { month: "short", day: "numeric" }
    : { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  const callback = (_, at, ticks) => {
    const date = new Date(ticks[at].value);
    const isMidnight = !date.getHours() && !date.getMinutes();
    return isMidnight
      ? date.toLocaleDateString([], { month: "short", day: "numeric" })
      : date.toLocaleString([], format);
  };
  const unit = byDay ? "day" : to - from > 3 * 3_600_000 ? "hour" : "minute";
  // Left alone, minutes would be counted from wherever the axis begins: 20:44, 20:59.
  const minutes = unit !== "minute" ? 1 : ([15, 5].find((each) => to - from > 4 * each * 60_000) ?? 1);
  const afterBuildTicks = (axis) => {
    axis.ticks = axis.ticks.filter(({ value }) => new Date(value).getMinutes() % minutes === 0);
  };
  return { type: "time", time: { unit }, afterBuildTicks, ticks: { callback, autoSkipPadding: 16 } };
}

/** Shows a plot for each series, with one zoom for all. */
class TrendsView {
  constructor() {
    this.zoom = new Zoom(() => this.plots.forEach((plot) => plot.draw()));
    this.plots = new Map();
    const legend = make(
      "span",
      "note",
      "Thick line: trend. Thin: mean. Band: range.  ◆ notice  ✎ answer  ■ baseline",
    );
    this.grid = make("div", "chart-grid");
    this.root = make("div", "chart-trends", make("div", "chart-bar", legend, this.zoom.buttons), this.grid);
  }

  update(drawing) {
    this.drawing = drawing;
    this.zoom.fit(padded([1000 * drawing.since, 1000 * drawing.until], 0.015), 6000 * drawing.step);
    for (const [key, plot] of this.plots) {
      if (!drawing.series.some((series) => series.key === key) && this.plots.delete(key)) plot.remove();
    }
    drawing.series.forEach((series, at) => {
      const plot = this.plots.get(series.key) ?? new Plot(this.zoom, () => this.describe(plot.series));
      this.plots.set(series.key, Object.assign(plot, { series }));
      plot.caption.replaceChildren(withUnit(series), " ", make("span", "note", series.change));
      if (this.grid.children[at] !== plot.figure)
        this.grid.insertBefore(plot.figure, this.grid.children[at] ?? null);
      plot.draw();
    });
  }

  remove() {
    this.plots.forEach((plot) => plot.remove());
  }

  describe(series) {
    const { starts, step, cycles, marks, longestPause } = this.drawing;
    const stops = starts
      .map((start, at) => ({
        key: start,
        x: 1000 * (start + step / 2),
        y: series.typical[at],
        low: series.low?.[at],
        high: series.high?.[at],
        cycles: cycles[at],
      }))
      .filter(({ y }) => y !== null);
    const runs = [];
    stops.forEach((stop, at) =>
      at && stop.key - stops[at - 1].key <= longestPause ? runs.at(-1).push(stop) : runs.push([stop]),
    );
    const lonely = new Set(runs.filter((run) => run.length === 1).map(([stop]) => stop.x));
    const [from, to] = this.zoom.range;
    const seen = stops.filter(({ x }) => x >= from && x <= to);
    const isScore = series.key === "score";
    const top = seen.some((stop) => stop.high > 1.5) ? TOP_SCORE : 1.5;
    const height = (y) => (isScore ? Math.min(y, TOP_SCORE) : y);
    const scale = isScore
      ? { ...scoreScale(top), title: "" }
      : trendScale(series, seen, Boolean(this.zoom.part));
    const reach = Math.ceil(seen.length / 30);
    // NaN breaks the line.
    const line = (heightOf) =>
      runs.flatMap((run) => [
        ...run.map(({ x }, at) => ({ x, y: height(heightOf(run, at)) })),
        { x: run.at(-1).x, y: NaN },
      ]);
    const means = line((run, at) => run[at].y);
    const trend = line((run, at) =>
      (series.low ? median : pooled)(run.slice(Math.max(at - reach, 0), at + reach + 1)),
    );
    const style = { showLine: true, borderJoinStyle: "round", backgroundColor: COLOURS.ink };
    return {
      name: `${withUnit(series)} over time. ${series.change}`,
      x: clockScale(this.zoom.range),
      y: { ...scale, afterFit: (axis) => (axis.width = Math.max(axis.width, 52)) },
      datasets: [
        {
          ...style,
          label: "trend",
          data: trend,
          borderColor: COLOURS.ink,
          borderWidth: 2.5,
          pointRadius: trend.map(({ x }) => (lonely.has(x) ? 2.5 : 0)),
        },
        { ...style, label: "mean", data: means, borderColor: "#7d8b9b", borderWidth: 1 },
      ],
      stops,
      start: stops.length - 1,
      read(index) {
        const { key, y, low, high, cycles: count } = stops[index];
        const spread = low < high ? ` (${rangeInWords([low, high], "")})` : "";
        const events = marks
          .filter(([time]) => time >= key && time < key + step)
          .map(([, kind]) => `${MARK_SIGNS[kind]} ${kind}`);
        return [
          localTime(1000 * key),
          amount(spread ? rounded(y, high - low, 3) : y, series.unit) + spread,
          `${count} ${count === 1 ? "cycle" : "cycles"}`,
          ...new Set(events),
        ].join(" · ");
      },
      under(pen) {
        for (const run of series.low ? runs : []) {
          const wide = [
            { ...run[0], x: run[0].x - 500 * step },
            ...run,
            { ...run.at(-1), x: run.at(-1).x + 500 * step },
          ];
          const outline = [
            ...wide.map(({ x, high }) => [x, height(high)]),
            ...wide.reverse().map(({ x, low }) => [x, height(low)]),
          ];
          pen.path(outline, { fill: COLOURS.band, colour: COLOURS.band });
        }
        if (isScore) drawScoreLimit(pen);
      },
      over(pen) {
        for (const { x, y } of seen.filter(
          (stop) => height(stop.y) < scale.min || height(stop.y) > scale.max,
        )) {
          const [across, tip, base] =
            y > scale.max
              ? [pen.x(x), pen.area.top, pen.area.top + 8]
              : [pen.x(x), pen.area.bottom, pen.area.bottom - 8];
          pen.pixels([[across, tip], [across - 5, base], [across + 5, base]], { fill: COLOURS.ink });
        }
        const drawnAt = {};
        for (const [time, kind] of marks) {
          const x = pen.x(1000 * time);
          if (x < pen.area.left || x > pen.area.right || Math.abs(x - drawnAt[kind]) < 12) continue;
          drawnAt[kind] = x;
          const colour = kind === "notice" ? COLOURS.blue : COLOURS.soft;
          pen.vertical(1000 * time, { colour, dash: [2, 4] });
          pen.label(MARK_SIGNS[kind], x - 5, 0, colour, true);
        }
      },
    };
  }
}

function quantile(stops, side, share) {
  return stops.map((stop) => stop[side]).sort((a, b) => a - b)[Math.round(share * (stops.length - 1))];
}

function median(stops) {
  const sorted = stops.map(({ y }) => y).sort((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The mean in which each step weighs as much as its cycles. */
function pooled(stops) {
  return (
    stops.reduce((sum, { y, cycles }) => sum + y * cycles, 0) /
    stops.reduce((sum, { cycles }) => sum + cycles, 0)
  );
}

/** Returns the y range. Without a zoom it leaves out a few far means, as one crash would hide a slow drift. */
function trendScale(series, stops, isZoomed) {
  const means = stops.map(({ y }) => y);
  if (!series.low) {
    const top = extent(means, [5])[1];
    return { min: -top / 25, max: 1.1 * top };
  }
  if (!stops.length) return {};
  const usual = extent([
    quantile(stops, "y", 0.03),
    quantile(stops, "y", 0.97),
    quantile(stops, "low", 0.25),
    quantile(stops, "high", 0.75),
  ]);
  const [low, high] = padded(usual, 0.75);
  const [min, max] = padded(
    extent(
      usual,
      means.filter((y) => isZoomed || (y >= low && y <= high)),
    ),
    0.12,
  );
  return { min, max };
}

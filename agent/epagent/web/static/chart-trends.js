// Score, alarm rate, and each sensor's level and peak, over a shift, a week or a month.
"use strict";

const MARK_SIGNS = { notice: "◆", lesson: "✎", baseline: "■" };

function clockScale([from, to]) {
  const byDay = to - from > 3 * 86_400_000;
  const format = byDay ? { month: "short", day: "numeric" } : { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  const callback = (_, at, ticks) => {
    const date = new Date(ticks[at].value);
    const isMidnight = !date.getHours() && !date.getMinutes();
    return isMidnight ? date.toLocaleDateString([], { month: "short", day: "numeric" }) : date.toLocaleString([], format);
  };
  const unit = byDay ? "day" : to - from > 3 * 3_600_000 ? "hour" : "minute";
  return { type: "time", time: { unit }, ticks: { callback, autoSkipPadding: 16 } };
}

class TrendsView {
  constructor() {
    this.zoom = new Zoom(() => this.plots.forEach((plot) => plot.draw()));
    this.plots = new Map();
    const legend = make("span", "note", "Line: mean. Band: lowest to highest.  ◆ notice  ✎ lesson  ■ baseline");
    this.grid = make("div", "chart-grid");
    this.root = make("div", "chart-trends", make("div", "chart-bar", legend, this.zoom.buttons), this.grid);
  }

  update(drawing) {
    this.drawing = drawing;
    this.zoom.fit([1000 * drawing.since, 1000 * drawing.until], 6000 * drawing.step);
    for (const [key, plot] of this.plots) {
      if (!drawing.series.some((series) => series.key === key) && this.plots.delete(key)) plot.remove();
    }
    drawing.series.forEach((series, at) => {
      const plot = this.plots.get(series.key) ?? new Plot(this.zoom, () => this.describe(plot.series));
      this.plots.set(series.key, Object.assign(plot, { series }));
      plot.caption.replaceChildren(withUnit(series), " ", make("span", "note", series.change));
      if (this.grid.children[at] !== plot.figure) this.grid.insertBefore(plot.figure, this.grid.children[at] ?? null);
      plot.draw();
    });
  }

  remove() {
    this.plots.forEach((plot) => plot.remove());
  }

  describe(series) {
    const { starts, step, cycles, marks, longestPause } = this.drawing;
    const stops = starts
      .map((start, at) => ({ key: start, x: 1000 * (start + step / 2), y: series.typical[at], low: series.low?.[at], high: series.high?.[at], cycles: cycles[at] }))
      .filter(({ y }) => y !== null);
    const runs = [];
    stops.forEach((stop, at) => (at && stop.key - stops[at - 1].key <= longestPause ? runs.at(-1).push(stop) : runs.push([stop])));
    const lonely = new Set(runs.filter((run) => run.length === 1).flat());
    const [from, to] = this.zoom.range;
    const seen = stops.filter(({ x }) => x >= from && x <= to);
    const isScore = series.key === "score";
    const top = extent([1], seen.map((stop) => stop.high))[1] > 1.5 ? TOP_SCORE : 1.5;
    const height = (y) => (isScore ? Math.min(y, TOP_SCORE) : y);
    const data = runs.flatMap((run) => [...run, { x: run.at(-1).x, y: NaN }]);
    return {
      name: `${withUnit(series)} over time. ${series.change}`,
      x: clockScale(this.zoom.range),
      y: { ...(isScore ? { ...scoreScale(top), title: "" } : trendScale(series, seen)), afterFit: (scale) => (scale.width = Math.max(scale.width, 52)) },
      datasets: [{
        label: series.name, data: data.map(({ x, y }) => ({ x, y: height(y) })), showLine: true, borderColor: COLOURS.ink, backgroundColor: COLOURS.ink,
        borderWidth: 1.8, borderJoinStyle: "round", pointRadius: data.map((stop) => (lonely.has(stop) ? 2.5 : 0)),
      }],
      stops,
      start: stops.length - 1,
      read(index) {
        const { key, y, low, high, cycles: count } = stops[index];
        const spread = low < high ? ` (${rangeInWords([low, high], "")})` : "";
        const events = marks.filter(([time]) => time >= key && time < key + step).map(([, kind]) => `${MARK_SIGNS[kind]} ${kind}`);
        return [localTime(1000 * key), amount(y, series.unit) + spread, `${count} ${count === 1 ? "cycle" : "cycles"}`, ...new Set(events)].join(" · ");
      },
      under(pen) {
        for (const run of series.low ? runs : []) {
          const wide = [{ ...run[0], x: run[0].x - 500 * step }, ...run, { ...run.at(-1), x: run.at(-1).x + 500 * step }];
          const outline = [...wide.map(({ x, high }) => [x, height(high)]), ...wide.reverse().map(({ x, low }) => [x, height(low)])];
          pen.path(outline, { fill: COLOURS.band, colour: COLOURS.band });
        }
        if (isScore) drawScoreLimit(pen);
      },
      over(pen) {
        const drawnAt = {};
        for (const [time, kind] of marks) {
          const x = pen.x(1000 * time);
          if (x < pen.area.left || x > pen.area.right || Math.abs(x - drawnAt[kind]) < 12) continue;
          drawnAt[kind] = x;
          const colour = kind === "notice" ? COLOURS.blue : COLOURS.soft;
          pen.upright(1000 * time, { colour, dash: [2, 4] });
          pen.label(MARK_SIGNS[kind], x - 5, 0, colour, true);
        }
      },
    };
  }
}

/** It follows the means and the usual spread, as one crash would flatten a slow drift. */
function trendScale(series, stops) {
  const means = extent(stops.map(({ y }) => y));
  if (!series.low) return { min: -Math.max(means[1], 5) / 25, max: 1.1 * Math.max(means[1], 5) };
  if (!stops.length) return {};
  const usual = (side, share) => stops.map((stop) => stop[side]).sort((a, b) => a - b)[Math.round(share * (stops.length - 1))];
  const [min, max] = padded(extent(means, [usual("low", 0.25), usual("high", 0.75)]), 0.12);
  return { min, max };
}

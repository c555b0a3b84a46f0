// The latest cycles' scores against the limit.
"use strict";

const TOP_SCORE = 3; // higher scores are drawn at the top, so that the limit stays in view
const SCORE_MARKS = {
  ok: { pointStyle: "circle", pointRadius: 3, backgroundColor: COLOURS.soft, borderWidth: 0 },
  learning: { pointStyle: "circle", pointRadius: 3, backgroundColor: "#fff", borderColor: COLOURS.blue },
  invalid: { pointStyle: "crossRot", pointRadius: 6, borderColor: COLOURS.warn, borderWidth: 2 },
  notice: { pointStyle: "rectRot", pointRadius: 8, backgroundColor: COLOURS.blue, borderWidth: 0 },
  alarm: { pointStyle: "triangle", pointRadius: 8, backgroundColor: COLOURS.bad, borderWidth: 0 },
};

function drawScoreLimit(pen) {
  pen.horizontal(1, { colour: COLOURS.bad, width: 1.5, dash: [7, 4] });
  pen.label("limit", 0, pen.y(1) - 5, COLOURS.bad);
}

function scoreScale(top) {
  const callback = (score) =>
    score < 0 || score > top ? null : score === TOP_SCORE ? `${score}+` : String(score);
  return {
    min: -top / 15,
    max: top * 1.12,
    title: "score",
    ticks: { stepSize: top > 2 ? 1 : 0.5, maxTicksLimit: 9, callback },
  };
}

/** Shows each cycle's score as a mark that opens the cycle. */
class ScoresView {
  constructor() {
    this.zoom = new Zoom(() => this.plot.draw());
    this.plot = new Plot(this.zoom, () => this.describe());
    const legend = make("span", "note", "● ok  ◆ notice  ▲ alarm  ○ learning  × not judged");
    this.root = make(
      "div",
      "chart-scores",
      make("div", "chart-bar", legend, this.zoom.buttons),
      this.plot.figure,
    );
  }

  update(drawing) {
    const [first, last] = extent(drawing.numbers);
    this.drawing = drawing;
    this.cycles = drawing.cycles.map(([key, name, time, result, score, words, hasNotice], at) => ({
      key,
      name,
      time,
      result,
      score,
      words,
      mark: hasNotice ? "notice" : result,
      x: drawing.numbers[at],
      y: Math.min(score ?? 0, TOP_SCORE),
      pull: words ? 24 : 0,
    }));
    const margin = Math.max(0.5, (last - first + 1) / 80);
    this.zoom.fit([first - margin, last + margin], 6);
    this.zoom.interest = this.cycles.find((cycle) => cycle.key === drawing.chosen)?.x;
    this.plot.draw();
  }

  remove() {
    this.plot.remove();
  }

  describe() {
    const { cycles, drawing } = this;
    const chosen = cycles.findIndex((cycle) => cycle.key === drawing.chosen);
    const open = (index) =>
      location.assign(`monitor?${new URLSearchParams({ name: drawing.monitor, cycle: cycles[index].key })}`);
    // A long report leaves cycles out, so each tick moves to the next cycle that is there.
    const afterBuildTicks = (axis) => {
      const next = axis.ticks.map(({ value }) => cycles.find(({ x }) => x >= value && x <= axis.max));
      axis.ticks = [...new Set(next)].filter(Boolean).map(({ x }) => ({ value: x }));
    };
    const callback = (value) => cycles.find(({ x }) => x === value)?.name.slice(-12);
    return {
      name: "Each cycle's score, and the limit",
      x: { grid: { display: false }, afterBuildTicks, ticks: { precision: 0, callback } },
      y: scoreScale(TOP_SCORE),
      datasets: Object.entries(SCORE_MARKS)
        .reverse()
        .map(([mark, style]) => ({
          label: mark,
          data: cycles.filter((cycle) => cycle.mark === mark),
          ...style,
        })),
      stops: cycles,
      start: chosen < 0 ? cycles.length - 1 : chosen,
      hint: drawing.monitor ? "Tap a cycle to open it. Drag sideways to zoom." : "Drag sideways to zoom.",
      open: drawing.monitor ? open : null,
      read(index) {
        const { name, time, result, score, words } = cycles[index];
        const outcome =
          (result === "invalid" ? "not judged" : result) +
          (score === null ? "" : `, score ${score.toFixed(2)}`);
        return [`Cycle ${name}`, drawing.monitor && localTime(time), outcome, words]
          .filter(Boolean)
          .join(" · ");
      },
      under: drawScoreLimit,
      over(pen) {
        if (chosen < 0) return;
        const [x, y] = [pen.x(cycles[chosen].x), pen.y(cycles[chosen].y)];
        pen.box(x - 9, y - 10, x + 9, y + 8, { colour: COLOURS.ink, fill: "#0000", width: 1.5 });
      },
    };
  }
}

// Fixed limits on a sensor's chart.
"use strict";

/**
 * What is drawn for a limit, or null if it lies along another axis. A mark covers the ranges `xs` and `ys`, which
 * may be one value or endless. `spans` are the cycle's, and `stroke` is where a sensor axis starts and turns.
 */
function limitMarks(limit, axisKey, spans, stroke) {
  const [own, shown] = [spans[limit.along], spans[axisKey]];
  const isConverted = limit.along && limit.along !== axisKey;
  if (isConverted && !(own && shown)) return null;
  const convert = (x) =>
    isConverted ? shown[0] + ((x - own[0]) * (shown[1] - shown[0] || 1)) / (own[1] - own[0] || 1) : x;
  const xs = [limit.start ?? -Infinity, limit.end ?? Infinity].map(convert).sort((a, b) => a - b);
  const { type, name, broken = false, label = "" } = limit;
  if (["value", "window", "avoid"].includes(type))
    return [{ type, name, broken, label, xs, ys: [limit.low ?? -Infinity, limit.high ?? Infinity] }];
  // Each bound is a line of its own, and only one of them tells the outcome.
  const sides = ["low", "high"].filter((side) => limit[side] !== null);
  return sides.map((side) => {
    const [bound, isMeant] = [limit[side], side === (limit.side ?? sides[sides.length - 1])];
    const suffix = isMeant && label && !limit.side ? "" : { low: " (min)", high: " (max)" }[side];
    const mark = { type, side, name: name + suffix, broken: broken && isMeant, label: isMeant ? label : "" };
    if (type !== "duration") return { ...mark, xs, ys: [bound, bound] };
    // A length counts from the cycle's start, and n samples end at sample n - 1.
    const [start, end] = own ?? stroke;
    const x = convert(limit.along === "samples" ? bound - 1 : start + (end < start ? -bound : bound));
    return { ...mark, xs: [x, x], ys: [-Infinity, Infinity] };
  });
}

/**
 * Widens the curves' range on one `axis`, "xs" or "ys", to show the marks. It grows to at most `most` times its size,
 * as more would flatten the curves. Each mark's near edge comes first, starting with the broken ones.
 */
function widenedFor([low, high], marks, axis, most) {
  const size = high - low;
  let range = [low, high];
  const takeIn = (edge, mostGrowth) => {
    const wider = extent(range, [edge]);
    const [before, after] = [range[1] - range[0], wider[1] - wider[0]];
    if (!size || (after <= most * size && after - before <= mostGrowth * size)) range = wider;
  };
  const gap = ({ [axis]: [first, last] }) => Math.max(first - high, low - last, 0);
  const inOrder = [...marks].sort((a, b) => b.broken - a.broken || gap(a) - gap(b));
  for (const mark of inOrder) if (gap(mark)) takeIn(mark[axis][mark[axis][0] > high ? 0 : 1], most);
  for (const mark of inOrder) for (const edge of mark[axis]) takeIn(edge, 0.3);
  return range;
}

/** An arrow towards a mark that is out of view, and else "". */
function wayTo({ xs, ys }, [left, right], [bottom, top]) {
  if (xs[0] > right || xs[1] < left) return xs[0] > right ? "→" : "←";
  if (ys[0] > top || ys[1] < bottom) return ys[0] > top ? "↑" : "↓";
  return "";
}

/** `way` is from `wayTo`. A mark that was not kept is named at the edge even if it is far off, until a zoom. */
function drawMark(pen, { type, side, name, broken, label, xs, ys }, way, isZoomed) {
  const { area } = pen;
  const colour = broken ? COLOURS.bad : COLOURS.warn;
  const style = { colour, width: broken ? 3 : 1.5 };
  // Just outside the frame will do for an edge that is far away or has no end.
  const within = (pixel, least, most) => Math.min(Math.max(pixel, least - 20), most + 20);
  const [left, right] = xs.map((x) => within(pen.x(within(x, -1e100, 1e100)), area.left, area.right));
  const [bottom, top] = ys.map((y) => within(pen.y(within(y, -1e100, 1e100)), area.top, area.bottom));
  const line = (x1, y1, x2, y2, own = style) => pen.line(x1, y1, x2, y2, own);
  if (type === "window" || type === "avoid") {
    pen.box(left, top, right, bottom, { ...style, fill: colour + (type === "avoid" ? "22" : "00") });
    if (type === "avoid") {
      line(left, top, right, bottom, { colour });
      line(left, bottom, right, top, { colour });
    }
  } else if (type === "value") {
    line(left, top, left, bottom);
    for (const y of [top, bottom]) line(left - 7, y, left + 7, y);
  } else {
    line(left, top, right, bottom, { ...style, dash: broken ? [] : [7, 4] });
  }
  if (way && (isZoomed || !label)) return;
  const text = `${broken ? "▲ " : ""}${name}${label && `: ${label}`} ${way}`.trim();
  const y = type === "duration" ? area.bottom : side === "low" ? top + 15 : top - 5;
  pen.label(text, left + 4, y, colour, broken);
}

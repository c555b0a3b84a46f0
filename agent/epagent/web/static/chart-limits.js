// Fixed limits on a sensor's chart.
"use strict";

/** The limit with its positions on the chart's axis, or null if it lies along another. */
function placeLimit(limit, axisKey, spans, shortestX) {
  const [own, shown] = [spans[limit.along], spans[axisKey]];
  if (limit.along && limit.along !== axisKey && !(own && shown)) return null;
  const convert = (x) =>
    limit.along === axisKey ? x : shown[0] + ((x - own[0]) * (shown[1] - shown[0])) / (own[1] - own[0] || 1);
  const bounds = [limit.low, limit.high].filter((bound) => bound !== null);
  if (limit.type !== "duration") {
    const [start, end] = [limit.start, limit.end].map((x) => (x === null ? null : convert(x)));
    const rises = !own || !shown || (own[1] - own[0]) * (shown[1] - shown[0]) >= 0;
    return { ...limit, start: rises ? start : end, end: rises ? end : start, xs: [start, end], ys: bounds };
  }
  // A length counts from the cycle's start, and n samples end at sample n - 1.
  const origin = limit.along === "samples" ? -1 : (own?.[0] ?? shortestX);
  const direction = own && own[1] < own[0] ? -1 : 1;
  return { ...limit, xs: bounds.map((length) => convert(origin + direction * length)), ys: [] };
}

function drawLimit(pen, limit) {
  const { area } = pen;
  const colour = limit.broken ? COLOURS.bad : COLOURS.warn;
  const line = { colour, width: limit.broken ? 3 : 1.5 };
  const dashed = { ...line, dash: limit.broken ? [] : [7, 4] };
  const name = (x, y, suffix = "") =>
    pen.label(
      limit.broken ? `▲ ${limit.name}${suffix}: broken` : limit.name + suffix,
      x,
      y,
      colour,
      limit.broken,
    );
  const isInView = (left, right, top, bottom) =>
    right >= area.left && left <= area.right && bottom >= area.top && top <= area.bottom;
  if (limit.type === "duration") {
    for (const x of limit.xs) {
      pen.upright(x, dashed);
      if (isInView(pen.x(x), pen.x(x), area.top, area.top)) name(pen.x(x) + 5, area.bottom);
    }
    return;
  }
  const left = limit.start === null ? area.left : pen.x(limit.start);
  const right = limit.end === null ? area.right : pen.x(limit.end);
  if (limit.type === "max" || limit.type === "min") {
    for (const bound of limit.ys) {
      const y = pen.y(bound);
      pen.pixels(
        [
          [left, y],
          [right, y],
        ],
        dashed,
      );
      if (isInView(left, right, y, y))
        name(left + 3, bound === limit.high ? y - 5 : y + 15, bound === limit.high ? " (max)" : " (min)");
    }
    return;
  }
  const top = limit.high === null ? area.top - 5 : pen.y(limit.high);
  const bottom = limit.low === null ? area.bottom + 5 : pen.y(limit.low);
  if (limit.type === "value") {
    pen.pixels(
      [
        [left, top],
        [left, bottom],
      ],
      line,
    );
    for (const y of [top, bottom])
      pen.pixels(
        [
          [left - 7, y],
          [left + 7, y],
        ],
        line,
      );
  } else {
    const isBarred = limit.type === "avoid";
    pen.pixels(
      [
        [left, top],
        [right, top],
        [right, bottom],
        [left, bottom],
      ],
      { ...line, fill: colour + (isBarred ? "22" : "00") },
    );
    if (isBarred) {
      pen.pixels(
        [
          [left, top],
          [right, bottom],
        ],
        { colour },
      );
      pen.pixels(
        [
          [left, bottom],
          [right, top],
        ],
        { colour },
      );
    }
  }
  if (isInView(left, right, top, bottom)) name(left + 3, top - 5);
}

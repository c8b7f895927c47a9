// Throughput and latency over the last minutes, with a line where each epoch began.

import { byId, clock, compact, html, millis, svg, whole } from "./dom.js";

const MARGIN = { left: 52, right: 8, top: 8, bottom: 20 };
const MIN_SPAN_MS = 30_000;
const LABEL_WIDTH = 60;

export function drawPlots(points, now) {
  const rates = { commands_per_second: "commands/s", trades_per_second: "trades/s", rejects_per_second: "rejects/s" };
  legend("rates", Object.entries(rates).map(([key, label]) => `${whole(now[key])} ${label}`));
  legend("quantiles", [`median ${millis(now.median_ms)}`, `p99 ${millis(now.p99_ms)}`]);
  plot(byId("throughput"), points, Object.keys(rates), linearAxis);
  plot(byId("latency"), points, ["median_ms", "p99_ms"], logAxis);
}

function legend(id, texts) {
  byId(id).replaceChildren(...texts.map((text, index) => html("span", `series-${index}`, text)));
}

function linearAxis(values) {
  const third = Math.max(3, ...values) / 3;
  const unit = 10 ** Math.floor(Math.log10(third));
  const step = unit * [1, 2, 3, 4, 5, 10].find((multiple) => multiple * unit >= third);
  return { ticks: [0, 1, 2, 3].map((count) => count * step), share: (value) => value / (3 * step), format: compact };
}

function logAxis(values) {
  const low = Math.floor(Math.log10(Math.min(1, ...values)));
  const high = Math.ceil(Math.log10(Math.max(10, ...values)));
  const ticks = Array.from({ length: high - low + 1 }, (_, index) => 10 ** (low + index));
  return { ticks, share: (value) => (Math.log10(value) - low) / (high - low), format: millis };
}

function plot(element, points, keys, makeAxis) {
  if (!points.length) return element.replaceChildren();
  const { width, height } = element.getBoundingClientRect();
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const end = points.at(-1).time_ms;
  const span = Math.max(MIN_SPAN_MS, end - points[0].time_ms);
  const axis = makeAxis(keys.flatMap((key) => points.map((point) => point[key])).filter((value) => value));
  const x = (timeMs) => right - ((end - timeMs) / span) * (right - left);
  const y = (value) => bottom - axis.share(value) * (bottom - top);

  const grid = axis.ticks.flatMap((tick) => [
    svg("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) }),
    svg("text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, axis.format(tick)),
  ]);
  const times = ["end", "middle", "start"].map((anchor, index) => {
    const timeMs = end - (span * index) / 2;
    return svg("text", { x: x(timeMs), y: height - 3, "text-anchor": anchor }, clock(timeMs).slice(0, 8));
  });
  const epochLines = newEpochs(points).flatMap(({ time_ms, epoch }, index, all) => [
    svg("line", { class: "epoch", x1: x(time_ms), x2: x(time_ms), y1: top, y2: bottom }),
    svg("text", { class: "epoch", x: x(time_ms) - 5, y: top + 12, "text-anchor": "end" },
      x(all[index + 1]?.time_ms ?? Infinity) - x(time_ms) < LABEL_WIDTH ? "" : `epoch ${epoch}`),
  ]);
  const lines = keys.map((key, index) =>
    svg("path", { class: `series-${index}`, d: path(points, key, x, y) }));
  element.replaceChildren(...grid, ...times, ...epochLines, ...lines.reverse());
}

// The line breaks where there is no value. A value on its own shows as a dot.
function path(points, key, x, y) {
  return points.map((point, index) => {
    if (point[key] === null) return "";
    const coordinates = `${x(point.time_ms).toFixed(1)} ${y(point[key]).toFixed(1)}`;
    return index && points[index - 1][key] !== null ? `L${coordinates}` : `M${coordinates}h0`;
  }).join("");
}

function newEpochs(points) {
  const led = points.filter((point) => point.epoch);
  return led.filter((point, index) => index && point.epoch !== led[index - 1].epoch);
}

// Charts over time. The plot stretches to any width, and its axes are text around it that does not.
/* global h, svg, millis */
/* exported totalOf, deliveryChart, latencyChart */

/** @typedef {{start: string, delivered: number, failed: number, median_ms?: number | null}} Period */

/** @type {(timeline: Period[], key: "delivered" | "failed") => string} */
const totalOf = (timeline, key) => timeline.reduce((sum, each) => sum + each[key], 0).toLocaleString();

/** @type {(highest: number) => number} A round number at or above `highest`, whose half is whole. */
const topOfScale = (highest) => {
  const power = 10 ** Math.floor(Math.log10(Math.max(highest, 1)));
  return [2, 4, 6, 8, 10].map((step) => step * power).find((top) => top >= highest) ?? highest;
};

/** @type {(timeline: Period[]) => HTMLElement} */
const timeAxis = (timeline) => {
  const [first, second] = timeline.map((period) => Date.parse(period.start));
  const length = (second - first) * timeline.length;
  /** @type {Intl.DateTimeFormatOptions} */
  const style = length > 2 * 86_400_000 ? { month: "short", day: "numeric" } : { hour: "numeric", minute: "2-digit" };
  return h("div", { class: "x-axis" }, [0, 1, 2, 3, 4].map((quarter) =>
    h("span", {}, h("span", {}, new Date(first + (length * quarter) / 4).toLocaleString([], style)))));
};

/** @type {(timeline: Period[], marks: SVGElement[], words: {top: number, unit: string, legend?: Child[], summary: string}) => HTMLElement} */
const plot = (timeline, marks, { top, unit, legend = [], summary }) => {
  const width = timeline.length;
  const grid = [0, 50].map((y) => svg("line", { x1: 0, x2: width, y1: y, y2: y }));
  return h("div", { class: "chart" },
    h("div", { class: "legend" }, h("span", {}, unit), h("span", {}, legend)),
    h("div", { class: "y-axis" }, [top, top / 2, 0].map((value) => h("span", {}, value.toLocaleString([], { notation: "compact" })))),
    svg("svg", { viewBox: `0 0 ${width} 100`, preserveAspectRatio: "none", role: "img", "aria-label": summary }, grid, marks),
    timeAxis(timeline));
};

/** @type {(index: number, kind: string, from: number, height: number) => SVGElement} */
const bar = (index, kind, from, height) => svg("rect", { class: kind, x: index + 0.1, width: 0.8, y: 100 - from - height, height });

/** @type {(value: number, top: number) => number} One among thousands must still be seen. */
const heightOf = (value, top) => value && Math.max(1.5, (value / top) * 100);

/** @type {(timeline: Period[], period: string) => HTMLElement} */
const deliveryChart = (timeline, period) => {
  const top = topOfScale(Math.max(...timeline.map(({ delivered, failed }) => delivered + failed)));
  const bars = timeline.map(({ start, delivered, failed }, index) => svg("g", {},
    svg("title", {}, `${new Date(start).toLocaleString()}: ${delivered} delivered, ${failed} failed`),
    bar(index, "delivered", heightOf(failed, top), heightOf(delivered, top)),
    bar(index, "failed", 0, heightOf(failed, top))));
  return plot(timeline, bars, {
    top,
    unit: "Deliveries",
    legend: [h("span", { class: "delivered" }, "■ delivered "), h("span", { class: "failed" }, "■ failed")],
    summary: `${totalOf(timeline, "delivered")} delivered and ${totalOf(timeline, "failed")} failed in the last ${period}`,
  });
};

/** @type {(timeline: Period[], period: string) => HTMLElement} */
const latencyChart = (timeline, period) => {
  const slowest = Math.max(...timeline.map((each) => each.median_ms ?? 0));
  const top = topOfScale(slowest);
  const bars = timeline.map(({ start, median_ms }, index) => svg("g", {},
    svg("title", {}, `${new Date(start).toLocaleString()}: ${millis(median_ms ?? null)}`),
    bar(index, "latency", 0, heightOf(median_ms ?? 0, top))));
  const summary = slowest ? `The median latency was at most ${millis(slowest)}` : "No delivery succeeded";
  return plot(timeline, bars, { top, unit: "Median latency, in ms", summary: `${summary} in the last ${period}` });
};

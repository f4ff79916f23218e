// Charts over time.
/* global h, svg, time */
/* exported chart */

/** @typedef {{start: string, delivered: number, failed: number}} Period */

/** @type {(timeline: Period[], summary: string) => HTMLElement} */
const chart = (timeline, summary) => {
  const highest = Math.max(1, ...timeline.map((period) => period.delivered + period.failed));
  /** @type {(count: number) => number} One failure among thousands must still be seen. */
  const height = (count) => count && Math.max(1.5, (count / highest) * 98);
  const bars = timeline.map(({ start, delivered, failed }, index) => {
    const place = { x: index + 0.1, width: 0.8 };
    return svg("g", {},
      svg("title", {}, `${new Date(start).toLocaleString()}: ${delivered} delivered, ${failed} failed`),
      svg("rect", { ...place, class: "delivered", y: 100 - height(failed) - height(delivered), height: height(delivered) }),
      svg("rect", { ...place, class: "failed", y: 100 - height(failed), height: height(failed) }));
  });
  return h("div", {},
    h("small", { class: "axis" }, h("span", {}, `Top of the scale: ${highest.toLocaleString()}`),
      h("span", {}, h("span", { class: "delivered" }, "■ delivered "), h("span", { class: "failed" }, "■ failed"))),
    svg("svg", { class: "chart", viewBox: `0 0 ${timeline.length} 100`, preserveAspectRatio: "none", role: "img", "aria-label": summary }, bars),
    h("small", { class: "axis" }, time(timeline[0].start), h("span", {}, "now")));
};

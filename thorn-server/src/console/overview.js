// The overview: the backlog, a chart, and the latest failures.
/* global h, chart, api, page, deliveryTable */
/* exported overview */

/** @type {(seconds: number) => string} */
const span = (seconds) =>
  seconds < 120 ? `${Math.round(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;

/** @type {(visit: Visit) => Promise<Child[]>} */
const overview = async ({ query }) => {
  const period = query.get("period") ?? "day";
  /** @type {[{backlog: number, oldest_due_seconds: number, timeline: Period[]}, Page<Delivery>, Page<Delivery>, Page<ParkedChange>]} */
  const [stats, failed, pending, parkedChanges] = await Promise.all([
    api("GET", `stats?period=${encodeURIComponent(period)}`),
    page("deliveries", "state=failed&limit=5"),
    page("deliveries", "state=pending&limit=5"),
    page("parked-changes", "limit=1"),
  ]);
  /** @type {(key: "delivered" | "failed") => string} */
  const total = (key) => stats.timeline.reduce((sum, each) => sum + each[key], 0).toLocaleString();
  /** @type {(label: string, value: string) => HTMLElement} */
  const tile = (label, value) => h("section", {}, h("span", {}, label), h("b", {}, value));
  /** @type {(title: string, name: string, found: Page<Delivery>) => Child} */
  const latest = (title, name, found) => found.items.length > 0 &&
    h("section", {}, h("div", { class: "row" }, h("h2", {}, title), h("a", { href: `#/deliveries?state=${name}` }, `All ${name}`)),
      deliveryTable({ items: found.items }));
  return [
    h("div", { class: "row" }, h("h1", {}, "Overview"),
      ["hour", "day", "week"].map((name) => h("a", { class: name === period ? "button primary" : "button", href: `#/?period=${name}` }, `Last ${name}`))),
    parkedChanges.items.length > 0 &&
      h("section", {}, h("p", { class: "error" }, "Some changes gave an error instead of events. ", h("a", { href: "#/parked" }, "See the parked changes"))),
    h("div", { class: "tiles" },
      tile("Delivered", total("delivered")), tile("Failed", total("failed")),
      tile("Backlog", stats.backlog.toLocaleString()), tile("Oldest due", span(stats.oldest_due_seconds))),
    h("section", {}, h("h2", {}, "Deliveries over time"),
      chart(stats.timeline, `${total("delivered")} delivered and ${total("failed")} failed in the last ${period}`)),
    latest("Latest failures", "failed", failed),
    latest("Still pending", "pending", pending),
  ];
};

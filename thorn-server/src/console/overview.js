// The overview: the backlog, a chart, and the latest failures.
/* global h, tile, periodLinks, span, totalOf, deliveryChart, api, page, deliveryTable */
/* exported overview */

/** @type {() => HTMLElement} */
const firstSteps = () => h("section", {},
  h("h2", {}, "Get events as they happen"),
  h("p", {}, "Choose the events that you want, and give the URL of an endpoint. Each event is then posted there, signed."),
  h("div", { class: "row" }, h("a", { class: "button primary", href: "#/catalog" }, "Browse the catalog")));

/** @type {(visit: Visit) => Promise<Child[]>} */
const overview = async ({ query }) => {
  const period = query.get("period") ?? "day";
  /** @type {[{backlog: number, oldest_due_seconds: number, timeline: Period[]}, Page<Delivery>, Page<Delivery>, Page<ParkedChange>, Page<Hook>]} */
  const [stats, failed, pending, parkedChanges, hooks] = await Promise.all([
    api("GET", `stats?period=${encodeURIComponent(period)}`),
    page("deliveries", "state=failed&limit=5"),
    page("deliveries", "state=pending&limit=5"),
    page("parked-changes", "limit=1"),
    page("hooks/", "limit=1"),
  ]);
  /** @type {(title: string, name: string, found: Page<Delivery>) => Child} */
  const latest = (title, name, found) => found.items.length > 0 &&
    h("section", {}, h("div", { class: "row" }, h("h2", {}, title), h("a", { href: `#/deliveries?state=${name}` }, `All ${name}`)),
      deliveryTable({ items: found.items }));
  return [
    h("div", { class: "row" }, h("h1", {}, "Overview"), periodLinks("/", period)),
    hooks.items.length === 0 && firstSteps(),
    parkedChanges.items.length > 0 &&
      h("section", {}, h("p", { class: "error" }, "Some changes gave an error instead of events. ", h("a", { href: "#/parked" }, "See the parked changes"))),
    h("div", { class: "tiles" },
      tile("Delivered", totalOf(stats.timeline, "delivered")), tile("Failed", totalOf(stats.timeline, "failed")),
      tile("Backlog", stats.backlog.toLocaleString()), tile("Oldest due", span(stats.oldest_due_seconds))),
    h("section", {}, h("h2", {}, "Deliveries over time"), deliveryChart(stats.timeline, period)),
    latest("Latest failures", "failed", failed),
    latest("Still pending", "pending", pending),
  ];
};

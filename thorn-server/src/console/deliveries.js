// Searching deliveries, and one delivery with its attempts.
/* global h, act, time, state, table, facts, field, form, api, page, go */
/* exported deliveries, delivery, deliveryTable */

/** @type {(found: Page<Delivery>) => HTMLElement} */
const deliveryTable = (found) => table({
  Event: (each) => h("a", { href: `#/deliveries/${each.id}` }, each.event),
  Subject: (each) => each.subject,
  Target: (each) => each.target,
  State: (each) => state(each.state),
  Result: (each) => each.last_error ?? each.last_status,
  Sent: (each) => time(each.created_at),
}, found, "No delivery matches. An event has deliveries only for the subscriptions that were there, enabled and matching when it was sent.");

/** @type {(visit: Visit) => Promise<Child[]>} */
const deliveries = async ({ query }) => {
  /** @type {(label: string, name: string, options?: string[]) => HTMLElement} */
  const filter = (label, name, options) => field(label, name, { value: query.get(name), options });
  const search = form(
    (values) => go(`#/deliveries?${new URLSearchParams(Object.entries(values).map(([name, value]) => [name, value.trim()]).filter(([, value]) => value))}`),
    h("div", { class: "fields" },
      filter("State", "state", ["", "pending", "delivered", "failed"]), filter("Event name", "event"), filter("Subject", "subject"),
      filter("Event id", "event_id"), filter("Subscription id", "subscription")),
    h("div", { class: "row" }, h("button", { class: "primary" }, "Search")));
  const found = await page("deliveries", query.toString()).then(
    (first) => deliveryTable(/** @type {Page<Delivery>} */ (first)),
    (error) => h("p", { class: "error" }, error.message));
  return [h("h1", {}, "Deliveries"), search, h("section", {}, found)];
};

/** @type {(visit: Visit) => Promise<Child[]>} */
const delivery = async ({ id }) => {
  /** @type {Delivery} */
  const one = await api("GET", `deliveries/${id}`);
  const headers = one.request.headers.map(([name, value]) => `${name}: ${value}\n`).join("");
  const attempts = one.attempt_log.toReversed().map((attempt) => h("section", {},
    h("div", { class: "row" }, h("h2", {}, `Attempt ${attempt.number}`), state(attempt.error ? "failed" : "delivered")),
    facts({ Time: time(attempt.started_at), To: attempt.target, Took: `${attempt.duration_ms.toFixed(1)} ms`, Status: attempt.status, Error: attempt.error }),
    attempt.response && h("pre", { tabindex: 0, "aria-label": "Response" }, attempt.response)));
  const waiting = one.state === "pending" && !one.next_attempt_at && "when its subscription is resumed, or the event before it in its series is finished";
  return [
    h("div", { class: "row" }, h("h1", {}, one.event),
      act("Refresh", () => go(location.hash)),
      (one.state !== "pending" || one.last_error) && act(one.state === "pending" ? "Retry now" : "Replay", () => api("POST", `deliveries/${id}/replay`).then(() => go(location.hash, "Replaying.")), { class: "primary" })),
    h("section", {}, facts({
      State: state(one.state), Error: one.last_error, Target: one.target,
      Subscription: one.target.startsWith("handler:") ? null : h("a", { href: `#/subscriptions/${one.subscription}` }, one.subscription),
      Subject: one.subject, "Event id": one.event_id, Sent: time(one.created_at),
      "Next attempt": waiting || time(one.next_attempt_at), Finished: time(one.finished_at),
    })),
    h("section", {}, h("h2", {}, "Request"),
      h("pre", { tabindex: 0, "aria-label": "Request" }, headers, headers && "\n", one.request.body),
      h("small", {}, "Each attempt sends this, with fresh signatures. It is shown as the subscription is now, without secrets.")),
    ...attempts,
  ];
};

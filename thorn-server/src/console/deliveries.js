// Searching deliveries, and one delivery with its attempts.
/* global h, act, time, state, table, facts, field, form, api, page, go */
/* exported deliveries, delivery, deliveryTable */

/** @type {Record<string, string>} */
const WAITS = {
  worker: "a worker to take it",
  answer: "the target to answer",
  retry: "its next retry",
  earlier_event: "an earlier event of its series",
  resume: "its subscription to be resumed",
  recovery: "the target, which is down, to recover",
  requested_pause: "the end of a pause that the target asked for",
  rate_limit: "its turn under the rate limit",
  failure: "a worker to fail it, since the target is disabled",
};

/** @type {(found: Page<Delivery>) => HTMLElement} */
const deliveryTable = (found) => table({
  Event: (each) => h("a", { href: `#/deliveries/${each.id}` }, each.event),
  Subject: (each) => each.subject,
  Target: (each) => each.target,
  State: (each) => state(each.state),
  Result: (each) => each.last_error ?? each.last_status ?? (each.waiting_for && `Waiting for ${WAITS[each.waiting_for]}`),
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
  return [
    h("div", { class: "row" }, h("h1", {}, one.event),
      act("Refresh", () => go(location.hash)),
      (one.state !== "pending" || one.last_error) && act(one.state === "pending" ? "Retry now" : "Replay", () => api("POST", `deliveries/${id}/replay`).then(() => go(location.hash, "Replaying.")), { class: "primary" })),
    h("section", {}, facts({
      State: state(one.state), "Waiting for": one.waiting_for && WAITS[one.waiting_for], Error: one.last_error, Target: one.target,
      Subscription: one.target.startsWith("handler:") ? null : h("a", { href: `#/subscriptions/${one.subscription}` }, one.subscription),
      Subject: one.subject, "Event id": one.event_id, Sent: time(one.created_at),
      "Next attempt": time(one.next_attempt_at), Finished: time(one.finished_at),
    })),
    h("section", {}, h("h2", {}, "Request"),
      h("pre", { tabindex: 0, "aria-label": "Request" }, headers, headers && "\n", one.request.body),
      h("small", {}, "Each attempt sends this, with fresh signatures. It is shown as the subscription is now, without secrets.")),
    ...attempts,
  ];
};

// Searching deliveries, and one delivery with its attempts.
/* global h, act, time, state, table, facts, code, clipped, millis, formatted, field, form, ask, toInstant, toLocalTime, api, page, go, titleOf */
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

const NO_DELIVERY = "No delivery matches. An event has deliveries only for the subscriptions that were there, enabled and matching when it was sent.";

/** @type {(found: Page<Delivery>, how?: {empty?: string, hasOneTarget?: boolean}) => HTMLElement} */
const deliveryTable = (found, { empty = NO_DELIVERY, hasOneTarget = false } = {}) => table({
  Event: (each) => [h("a", { href: `#/deliveries/${each.id}` }, clipped(each.event, 60)), each.test && h("small", {}, "test")],
  Subject: (each) => !each.test && clipped(each.subject ?? "", 60),
  ...(!hasOneTarget && { Target: (each) => clipped(each.target, 60) }),
  State: (each) => state(each.state),
  Result: (each) => clipped(each.last_error ?? "", 120) || each.last_status || (each.waiting_for && `Waiting for ${WAITS[each.waiting_for]}`),
  Sent: (each) => time(each.created_at),
}, found, empty);

/** @type {(query: URLSearchParams, types: {name: string}[], hooks: Page<Hook>) => HTMLElement} */
const deliveryFilters = (query, types, hooks) => {
  /** @type {(label: string, name: string, how?: object) => HTMLElement} */
  const filter = (label, name, how) => field(label, name, { value: query.get(name), ...how });
  /** @type {(label: string, name: string) => HTMLElement} */
  const timeFilter = (label, name) => field(label, name, { value: toLocalTime(query.get(name)), attributes: { type: "datetime-local" } });
  return form(
    (values) => {
      const given = Object.entries({ ...values, since: toInstant(values.since), until: toInstant(values.until) });
      return go(`#/deliveries?${new URLSearchParams(given.map(([name, value]) => [name, value?.trim() ?? ""]).filter(([, value]) => value))}`);
    },
    h("div", { class: "fields" },
      filter("State", "state", { options: ["", "pending", "delivered", "failed", "cancelled"] }),
      filter("Event name", "event", { attributes: { list: "event-types" } }),
      timeFilter("From", "since"),
      timeFilter("Until", "until"),
      hooks.next
        ? filter("Subscription id", "subscription")
        : filter("Subscription", "subscription", { options: ["", ...hooks.items.map((hook) => [hook.id, titleOf(hook)])] }),
      filter("Subject", "subject"),
      filter("Event id", "event_id")),
    h("datalist", { id: "event-types" }, types.map((type) => h("option", { value: type.name }))),
    h("div", { class: "row" }, h("button", { class: "primary" }, "Search")));
};

/** @type {(visit: Visit) => Promise<Child[]>} */
const deliveries = async ({ query }) => {
  /** @type {[{name: string}[], Page<Hook>, HTMLElement]} */
  const [types, hooks, found] = await Promise.all([
    api("GET", "event-types"),
    page("hooks/"),
    page("deliveries", query.toString()).then(
      (first) => deliveryTable(/** @type {Page<Delivery>} */ (first)),
      (error) => h("p", { class: "error" }, error.message)),
  ]);
  return [h("h1", {}, "Deliveries"), deliveryFilters(query, types, hooks), h("section", {}, found)];
};

/** @type {(one: Delivery) => Promise<unknown>} */
const askToReplay = async (one) => ask({ title: "Send this event again?", yes: "Send it again" }, [
  h("p", {}, `It goes to ${one.target}, with the same webhook-id as before.`),
  one.state === "delivered" && h("p", {}, "It has been delivered already, so the endpoint gets it a second time."),
], () => api("POST", `deliveries/${one.id}/replay`).then(() => go(location.hash, "Replaying.")));

/** @type {(one: Delivery) => Promise<unknown>} */
const askToCancelOne = async (one) => ask({ title: "Cancel this delivery?", yes: "Cancel it", danger: true }, [
  h("p", {}, "It is not attempted again, and any later events that wait behind it go ahead."),
], () => api("POST", `deliveries/${one.id}/cancel`).then(() => go(location.hash, "Cancelled.")));

/** @type {(one: Delivery, hook: Hook | null) => Child[]} Only what would not be refused. */
const deliveryActions = (one, hook) => {
  const isReachable = one.target.startsWith("handler:") || hook?.targets.some((target) => target.url === one.target && !target.disabled);
  const canResend = isReachable && one.request.body !== "";
  if (one.state !== "pending") return [canResend && act("Replay", () => askToReplay(one), { class: "primary" })];
  return [
    canResend && one.waiting_for === "retry" && act("Retry now", () => askToReplay(one), { class: "primary" }),
    one.waiting_for !== "answer" && act("Cancel", () => askToCancelOne(one), { class: "danger" }),
  ];
};

/** @type {(one: Delivery) => HTMLElement} */
const requestOf = ({ erased, request: { headers, body } }) => {
  if (body === "") {
    return h("section", {}, h("h2", {}, "Request"), h("p", { class: "faint" }, erased ? "Its payload and the answers have been erased." : "Its payload is no longer available."));
  }
  const lines = headers.map(([name, value]) => `${name}: ${value}\n`).join("");
  return h("section", {}, h("h2", {}, "Request"),
    code("Request", formatted(body)),
    h("details", {}, h("summary", {}, "Headers, and the body as it is sent"), code("As it is sent", lines, lines && "\n", body)),
    h("small", {}, "Each attempt sends this, with fresh signatures. It is shown as the subscription is now, without secrets."));
};

/** @type {(attempt: Attempt) => HTMLElement} */
const attemptOf = (attempt) => h("section", {},
  h("div", { class: "row" }, h("h2", {}, `Attempt ${attempt.number}`), state(attempt.error ? "failed" : "delivered")),
  facts({ Time: time(attempt.started_at), To: attempt.target, Took: millis(attempt.duration_ms), Status: attempt.status, Error: attempt.error }),
  attempt.response && code("Response", formatted(attempt.response)));

/** @type {(visit: Visit) => Promise<Child[]>} */
const delivery = async ({ id }) => {
  /** @type {Delivery} */
  const one = await api("GET", `deliveries/${id}`);
  // A handler's delivery has no subscription to show, and nor has that of one which was deleted.
  const hook = /** @type {Hook | null} */ (await api("GET", `hooks/${one.subscription}/`).catch(() => null));
  return [
    h("div", { class: "row" }, h("h1", {}, one.event), act("Refresh", () => go(location.hash)), deliveryActions(one, hook)),
    h("section", {}, facts({
      State: state(one.state), Kind: one.test && "a test", "Waiting for": one.waiting_for && WAITS[one.waiting_for],
      Error: one.last_error, Target: one.target,
      Subscription: hook && h("a", { href: `#/subscriptions/${hook.id}` }, titleOf(hook)),
      Subject: !one.test && one.subject, "Event id": one.event_id, Sent: time(one.created_at),
      "Next attempt": time(one.next_attempt_at), Finished: time(one.finished_at),
    })),
    requestOf(one),
    ...one.attempt_log.toReversed().map(attemptOf),
  ];
};

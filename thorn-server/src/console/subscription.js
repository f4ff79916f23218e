// One subscription: how its endpoint does, and what can be done to it.
/* global h, act, time, facts, tile, periodLinks, counted, percent, millis, field, ask, deliveryChart, latencyChart, api, page, go */
/* global titleOf, isOff, hookState, matches, hookForm, askToRecover, deliveryTable */
/* exported subscription */

/** @type {(hook: Hook) => Promise<void>} */
const askToTest = async (hook) => {
  /** @type {EventType[]} */
  const types = await api("GET", "catalog");
  const examples = types.filter(({ name, example, internal }) =>
    example !== null && !(internal && hook.owner !== null) && hook.events.some((pattern) => matches(pattern, name)));
  const options = [...examples.map(({ name }) => [name, `The example of ${name}`]), ["", "A plain test event"]];
  ask({ title: "Send a test", yes: "Send it" }, [
    h("p", {}, "It goes to this endpoint alone, signed, with the header Hook-Test: true."),
    field("What to send", "example", { options }),
    hook.paused && h("p", {}, "The subscription is paused, so the test waits until you resume it."),
  ], async ({ example }) => {
    await api("POST", `hooks/${hook.id}/test`, example ? { event: example } : undefined);
    await go(location.hash, hook.paused ? "A test is queued." : "A test is on its way.");
  });
};

/** @type {(hook: Hook) => Promise<unknown>} */
const askToRotate = async (hook) => ask({ title: "Rotate the secret?", yes: "Rotate it", danger: true }, [
  h("p", {}, "Requests are signed with a new secret from now on. Give it to your endpoint before the old one stops signing, or it will refuse them."),
  h("p", {}, "The header Hook-HMAC has only one signature, which is by the new secret at once."),
  field("The old secret also signs", "overlap", { options: [["1d", "for a day"], ["1h", "for an hour"], ["0", "no longer"]] }),
], (values) => api("POST", `hooks/${hook.id}/rotate-secret`, values).then(() => go(location.hash, "The secret is new.")));

/** @type {(hook: Hook, pending: number) => Promise<unknown>} */
const askToCancel = async (hook, pending) => ask({ title: "Cancel the pending deliveries?", yes: "Cancel them", danger: true }, [
  h("p", {}, `${counted(pending, "delivery", "deliveries")} will not be sent, though one that is under way may still arrive. Recovering does not bring them back.`),
], async () => {
  /** @type {{cancelled: number}} */
  const { cancelled } = await api("POST", `hooks/${hook.id}/cancel`);
  await go(location.hash, `Cancelled ${counted(cancelled, "delivery", "deliveries")}.`);
});

/** @type {(hook: Hook) => Promise<unknown>} */
const askToDelete = async (hook) => ask({ title: "Delete this subscription?", yes: "Delete it", danger: true }, [
  h("p", {}, "It gets no more events, and its pending deliveries and its secret are gone for good."),
], () => api("DELETE", `hooks/${hook.id}/`).then(() => go("#/subscriptions", "Deleted.")));

/** @type {(caller: Caller, hook: Hook, pending: number) => HTMLElement} */
const hookActions = (caller, hook, pending) => {
  /** @type {(label: string, action: string, done: string) => HTMLElement} */
  const action = (label, name, done) => act(label, () => api("POST", `hooks/${hook.id}/${name}`).then(() => go(location.hash, done)));
  return h("div", { class: "row" },
    isOff(hook) ? action("Enable", "enable", "Enabled. To get what it has missed, recover.") : act("Send a test", () => askToTest(hook)),
    act("Recover", async () => askToRecover(caller, hook)),
    hook.paused ? action("Resume", "resume", "Resumed.") : action("Pause", "pause", "Paused. Deliveries are collected."),
    !isOff(hook) && action("Disable", "disable", "Disabled. It gets no new events."),
    act("Rotate secret", () => askToRotate(hook)),
    pending > 0 && act("Cancel pending", () => askToCancel(hook, pending), { class: "danger" }),
    act("Delete", () => askToDelete(hook), { class: "danger" }));
};

/** @type {(caller: Caller, hook: Hook) => Child[]} */
const hookFacts = (caller, hook) => [
  facts({
    State: hookState(hook),
    URL: hook.targets.map((target) => target.url).join(", "),
    Events: hook.events.join(", "),
    Owner: caller.owner === null && `${hook.owner ?? "operator"} in ${hook.tenant}`,
    Id: hook.id,
    Created: time(hook.created_at),
    Expires: time(hook.expiry),
    "Public key": hook.public_key,
    Secret: h("details", {}, h("summary", {}, "Show"), h("code", {}, hook.hmac_secret)),
  }),
  ...hook.targets.filter((target) => target.disabled || target.failing_since).map((target) =>
    h("p", { class: "error" }, target.url, target.disabled
      ? ` was disabled: ${target.disabled}. Once it is mended, recover what it has missed.`
      : [" has failed since ", time(target.failing_since)])),
];

/** @type {(visit: Visit) => Promise<Child[]>} */
const subscription = async ({ caller, query, id }) => {
  const path = `hooks/${id}/`;
  const period = query.get("period") ?? "day";
  /** @type {[Hook, HookStats, Page<Delivery>]} */
  const [hook, stats, recent] = await Promise.all([
    api("GET", path),
    api("GET", `${path}stats?period=${encodeURIComponent(period)}`),
    page("deliveries", `subscription=${id}&limit=10`),
  ]);
  return [
    h("div", { class: "row" }, h("h1", {}, titleOf(hook)), act("Refresh", () => go(location.hash))),
    h("section", {}, hookFacts(caller, hook), hookActions(caller, hook, stats.pending)),
    h("div", { class: "row" }, h("h2", {}, "Health"), periodLinks(`/subscriptions/${id}`, period)),
    h("div", { class: "tiles" },
      tile("Attempts that succeeded", percent(stats.success_rate)), tile("Median latency", millis(stats.median_ms)),
      tile("95th percentile", millis(stats.p95_ms)), tile("Pending", stats.pending.toLocaleString())),
    h("section", { class: "charts" }, deliveryChart(stats.timeline, period), latencyChart(stats.timeline, period)),
    h("section", {},
      h("div", { class: "row" }, h("h2", {}, "Recent deliveries"), h("a", { href: `#/deliveries?subscription=${id}` }, "All deliveries")),
      deliveryTable({ items: recent.items }, { empty: "There are none yet.", hasOneTarget: hook.targets.length === 1 })),
    await hookForm(caller, hook, hook.events.join(", "), (changes) => api("PATCH", path, changes).then(() => go(location.hash, "Saved."))),
  ];
};

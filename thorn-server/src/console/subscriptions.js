// Listing, making and editing subscriptions.
/* global h, act, notify, time, state, table, facts, field, form, api, page, go */
/* exported subscriptions, newSubscription, subscription */

/** @type {(hook: Hook) => HTMLElement} */
const hookState = (hook) => {
  if (!hook.enabled || hook.targets.some((target) => target.disabled)) return state("disabled");
  if (hook.paused) return state("paused");
  return state(hook.targets.some((target) => target.failing_since) ? "failing" : "active");
};

/** @type {(visit: Visit) => Promise<Child[]>} */
const subscriptions = async ({ caller }) => {
  /** @type {Record<string, (hook: Hook) => Child | Child[]>} */
  const columns = {
    Events: (hook) => h("a", { href: `#/subscriptions/${hook.id}` }, hook.event),
    Targets: (hook) => hook.targets.map((target) => target.url).join(", "),
    Name: (hook) => hook.name,
    ...(caller.owner === null && { Owner: (hook) => `${hook.owner ?? "operator"} in ${hook.tenant}` }),
    State: hookState,
  };
  return [
    h("div", { class: "row" }, h("h1", {}, "Subscriptions"), h("a", { class: "button primary", href: "#/subscriptions/new" }, "New subscription")),
    h("section", {}, table(columns, await page("hooks/"), "There are no subscriptions yet.")),
  ];
};

/**
 * Sends only what differs from `hook`, so that saving does not restart its time to live.
 * @type {(caller: Caller, hook: Hook | null, save: (changes: object) => Promise<unknown>) => Promise<HTMLElement>}
 */
const hookForm = async (caller, hook, save) => {
  /** @type {{name: string}[]} */
  const types = await api("GET", "event-types");
  const isNew = hook === null;
  /** @type {Record<string, string>} */
  let before = {};
  const element = form(
    (values) => {
      /** @type {Record<string, string | string[]>} */
      const changes = Object.fromEntries(Object.entries(values).filter(([name, value]) => value !== before[name]));
      if ("targets" in changes) changes.targets = values.targets.split(/\s+/).filter(Boolean);
      for (const [name, blank] of Object.entries({ subject: "*", filter: "{}", rate_limit: "0", ttl_minutes: "0" })) {
        if (changes[name] === "") changes[name] = blank;
      }
      return save(changes);
    },
    !isNew && h("h2", {}, "Edit"),
    h("div", { class: "fields" },
      field("Targets", "targets", { value: hook?.targets.map((target) => target.url).join("\n"), lines: 2, wide: true,
        hint: "One https:// or mailto: URL on each line", attributes: { required: true } }),
      field("Events", "event", { value: hook?.event, hint: "Such as article.* or *", attributes: { required: true, list: "event-types" } }),
      field("Subject", "subject", { value: hook?.subject, hint: "One subject, or * for all" }),
      field("Payload filter", "filter", { value: hook && JSON.stringify(hook.filter), hint: 'Such as {"data.state": "PAID"}' }),
      field("Name", "name", { value: hook?.name, hint: "Letters, digits and -._~" }),
      field("Description", "description", { value: hook?.description, wide: true }),
      field("Format", "format", { value: hook?.format, options: ["thorn", "cloudevents", "notification"] }),
      field("Content type", "content_type", { value: hook?.content_type, options: ["application/json", "application/x-www-form-urlencoded"] }),
      field("Rate limit", "rate_limit", { value: hook?.rate_limit, hint: "Attempts a second; 0 for none", attributes: { inputmode: "decimal" } }),
      field("Time to live", "ttl_minutes", { value: hook?.ttl_minutes, hint: "Minutes; 0 for ever", attributes: { inputmode: "numeric" } }),
      isNew && field("Secret", "hmac_secret", { hint: "Leave it empty to have one made" }),
      isNew && caller.owner === null && field("Owner", "owner", { hint: "Leave it empty to get every event" }),
      isNew && caller.tenant === null && field("Tenant", "tenant", { hint: "default, if left empty" })),
    h("datalist", { id: "event-types" }, types.map((type) => h("option", { value: type.name }))),
    h("div", { class: "row" }, h("button", { class: "primary" }, isNew ? "Subscribe" : "Save")));
  before = /** @type {Record<string, string>} */ (Object.fromEntries(new FormData(element)));
  return element;
};

/** @type {(visit: Visit) => Promise<Child[]>} */
const newSubscription = async ({ caller }) => [
  h("h1", {}, "New subscription"),
  await hookForm(caller, null, async (fields) => {
    /** @type {Hook} */
    const made = await api("POST", "hooks/", fields);
    await go(`#/subscriptions/${made.id}`, "Subscribed.");
  }),
];

/** @type {(visit: Visit) => Promise<Child[]>} */
const subscription = async ({ caller, id }) => {
  const path = `hooks/${id}/`;
  /** @type {Hook} */
  const hook = await api("GET", path);
  /** @type {(label: string, action: string, done: string) => HTMLElement} */
  const action = (label, name, done) => act(label, () => api("POST", path + name).then(() => go(location.hash, done)));
  const isOff = !hook.enabled || hook.targets.some((target) => target.disabled);
  const trouble = hook.targets.filter((target) => target.disabled || target.failing_since).map((target) =>
    h("p", { class: "error" }, target.url, target.disabled ? ` was disabled: ${target.disabled}` : [" has failed since ", time(target.failing_since)]));
  return [
    h("div", { class: "row" }, h("h1", {}, hook.name), h("a", { class: "button", href: `#/deliveries?subscription=${id}` }, "Deliveries")),
    h("section", {},
      facts({
        State: hookState(hook), Id: hook.id, Owner: `${hook.owner ?? "operator"} in ${hook.tenant}`,
        Created: time(hook.created_at), Expires: time(hook.expiry), "Public key": hook.public_key,
        Secret: h("details", {}, h("summary", {}, "Show"), h("code", {}, hook.hmac_secret)),
      }),
      trouble,
      h("div", { class: "row" },
        action("Send a test", "test", "A test event is on its way."),
        act("Replay failed", async () => {
          /** @type {{replayed: number}} */
          const { replayed } = await api("POST", `${path}replay`);
          notify(`Replaying ${replayed} failed ${replayed === 1 ? "delivery" : "deliveries"}.`);
        }),
        hook.paused ? action("Resume", "resume", "Resumed.") : action("Pause", "pause", "Paused. Deliveries are collected."),
        isOff ? action("Enable", "enable", "Enabled.") : action("Disable", "disable", "Disabled. It gets no new events."),
        action("Rotate secret", "rotate-secret", "The secret is new. The old one also signs for a day."),
        act("Delete", async () => {
          if (!confirm("Delete this subscription and its pending deliveries?")) return;
          await api("DELETE", path);
          await go("#/subscriptions", "Deleted.");
        }, { class: "danger" }))),
    await hookForm(caller, hook, (changes) => api("PATCH", path, changes).then(() => go(location.hash, "Saved."))),
  ];
};

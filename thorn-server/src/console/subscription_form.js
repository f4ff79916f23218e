// Making and editing a subscription.
/* global h, exactSpan, field, form, valuesOf, ask, api, go, listed, eventPicker, headerEditor, titleOf, hasRoomForMore */
/* exported hookForm, newSubscription */

/** What an empty field stands for. */
const BLANKS = { subject: "*", filter: "{}", rate_limit: "0", ttl_minutes: "0" };

/** The fields that leave a stored subscription as it is when they are empty. */
const UNSET = { name: "", owner: "", tenant: "", hmac_secret: "", ttl_minutes: "" };

/** @type {(limits: OwnerLimits | null, hook: Hook | null) => HTMLElement} */
const targetsField = (limits, hook) => {
  const schemes = limits === null || limits.email ? "https:// or mailto:" : "https://";
  return field(limits ? "Endpoint URL" : "Targets", "targets", {
    value: hook?.targets.map((target) => target.url).join("\n"),
    lines: 2,
    wide: true,
    hint: `One ${schemes} URL on each line`,
    attributes: { required: true, inputmode: "url", autocapitalize: "off" },
  });
};

/** @type {(limits: OwnerLimits | null, hook: Hook | null) => Child[]} */
const attemptFields = (limits, hook) => [
  field("Timeout", "timeout", {
    value: hook?.timeout ? exactSpan(hook.timeout) : "",
    hint: `${limits ? `At most ${exactSpan(limits.max_timeout)}` : "Such as 10s"}; empty for the default`,
  }),
  limits?.max_retries !== 0 && field("Retry schedule", "retry_schedule", {
    value: hook?.retry_schedule ? hook.retry_schedule.map(exactSpan).join(", ") || "none" : "",
    hint: limits
      ? `Up to ${limits.max_retries} waits of ${exactSpan(limits.min_retry_delay)} to ${exactSpan(limits.max_retry_delay)}, with commas; or none; empty for the default`
      : "Waits such as 30s, 5m, 1h; or none; empty for the default",
  }),
  field("Rate limit", "rate_limit", { value: hook?.rate_limit, hint: "Attempts a second; 0 for none", attributes: { inputmode: "decimal" } }),
];

/** @type {(caller: Caller, hook: Hook | null) => Child[]} */
const otherFields = (caller, hook) => [
  field("Subject", "subject", { value: hook?.subject, hint: "One subject, or * for all" }),
  field("Payload filter", "filter", { value: hook && JSON.stringify(hook.filter), hint: 'Such as {"data.state": "PAID"}' }),
  field("Format", "format", { value: hook?.format, options: ["thorn", "cloudevents", "notification"].map((name) => [name, name === "thorn" ? "as in the catalog" : name]) }),
  field("Content type", "content_type", { value: hook?.content_type, options: ["application/json", "application/x-www-form-urlencoded"] }),
  field("Time to live", "ttl_minutes", { value: hook?.ttl_minutes, hint: "Minutes; 0 for ever", attributes: { inputmode: "numeric" } }),
  !hook && field("Secret", "hmac_secret", { hint: "Leave it empty to have one made" }),
  caller.owner === null && field("Name", "name", { value: hook?.name, hint: "Letters, digits and -._~" }),
  !hook && caller.owner === null && field("Owner", "owner", { hint: "Leave it empty to get every event" }),
  !hook && caller.tenant === null && field("Tenant", "tenant", { hint: "default, if left empty" }),
];

/** @type {(values: Values, before: Values) => object} */
const changedFields = (values, before) => {
  const { event, targets, ...others } = Object.fromEntries(Object.entries(values).filter(([name, value]) => value !== before[name]));
  for (const [name, blank] of Object.entries(BLANKS)) {
    if (others[name] === "") others[name] = blank;
  }
  return { ...others, events: event && listed(event), targets: targets?.split(/\s+/).filter(Boolean) };
};

/**
 * `save` is given what differs from `hook`, so that saving does not restart its time to live, and also
 * the whole of the form.
 * @type {(caller: Caller, hook: Hook | null, events: string, save: (changes: object, whole: object) => Promise<unknown>) => Promise<HTMLElement>}
 */
const hookForm = async (caller, hook, events, save) => {
  const hasOwner = (hook ?? caller).owner !== null;
  const limits = hasOwner ? caller.owner_limits : null;
  /** @type {EventType[]} */
  const types = await api("GET", "catalog");
  const headers = headerEditor(hook?.header_names ?? []);
  /** @type {Values} */
  let before = {};
  const element = form(
    (values) => save({ ...changedFields(values, before), ...headers.changes() }, { headers: {}, ...changedFields(values, UNSET), ...headers.changes() }),
    hook && h("h2", {}, "Settings"),
    h("div", { class: "fields" },
      targetsField(caller.owner === null ? null : limits, hook),
      field("Description", "description", { value: hook?.description, wide: true, hint: "What to call it here" }),
      eventPicker(types.filter((type) => !(hasOwner && type.internal)), events),
      headers.element),
    h("details", { open: caller.owner === null }, h("summary", {}, "More options"),
      h("div", { class: "fields" }, attemptFields(limits, hook), otherFields(caller, hook))),
    h("div", { class: "row" }, h("button", { class: "primary" }, hook ? "Save" : "Subscribe")));
  before = { ...valuesOf(element), ...(!hook && { event: "" }) };
  return element;
};

/** @type {(whole: object, conflict: Refusal) => Promise<void>} */
const askToOverwrite = async (whole, conflict) => {
  const id = conflict.message.match(/[0-9a-f-]{36}/)?.[0];
  if (conflict.status !== 409 || !id) throw conflict;
  /** @type {Hook} */
  const stored = await api("GET", `hooks/${id}/`);
  const secret = "hmac_secret" in whole ? "Its secret is replaced, and the old one stops signing at once." : "It keeps its secret.";
  ask({ title: "Overwrite the existing subscription?", yes: "Overwrite it", danger: true }, [
    h("p", {}, `“${titleOf(stored)}” has the same events and URL, so no second subscription is made.`),
    h("p", {}, `This form replaces its description, filters, headers and options, also where you have left it empty. It is then enabled, and not paused. ${secret}`),
  ], () => api("PATCH", `hooks/${id}/`, { ...whole, enabled: true, paused: false }).then(() => go(`#/subscriptions/${id}`, "Updated.")));
};

/** @type {(filledIn: object, whole: object) => Promise<void>} */
const subscribe = (filledIn, whole) =>
  /** @type {Promise<Hook>} */ (api("POST", "hooks/", { ...filledIn, overwrite: false })).then(
    (made) => go(`#/subscriptions/${made.id}`, "Subscribed."),
    (error) => askToOverwrite(whole, error));

/** @type {(visit: Visit) => Promise<Child[]>} */
const newSubscription = async ({ caller, query }) => [
  h("h1", {}, "New subscription"),
  (await hasRoomForMore(caller))
    ? await hookForm(caller, null, query.get("events") ?? "", subscribe)
    : h("section", {}, h("p", {}, "You have as many subscriptions as are allowed. Add the events to one of ", h("a", { href: "#/subscriptions" }, "those"), ", or delete one.")),
];

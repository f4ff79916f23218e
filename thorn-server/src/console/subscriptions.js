// Listing and searching subscriptions, and what every page says of one.
/* global h, state, table, clipped, percent, millis, field, form, api, page, go */
/* exported subscriptions, titleOf, isOff, hookState, hasRoomForMore */

/** @type {(hook: Hook) => string} Its description, or else where it goes. */
const titleOf = ({ description, targets: [{ url }] }) =>
  clipped(description.trim().split("\n")[0] || new URL(url).host || url.replace("mailto:", ""), 70);

/** @type {(hook: Hook) => boolean} */
const isOff = (hook) => !hook.enabled || hook.targets.some((target) => target.disabled);

/** @type {(hook: Hook) => HTMLElement} */
const hookState = (hook) => {
  if (isOff(hook)) return state("disabled");
  if (hook.paused) return state("paused");
  return state(hook.targets.some((target) => target.failing_since) ? "failing" : "active");
};

/** @type {(caller: Caller) => Promise<boolean>} */
const hasRoomForMore = async ({ owner, owner_limits: { max_subscriptions } }) =>
  owner === null || max_subscriptions > 1000 ||
  (await page("hooks/", `limit=${Math.max(max_subscriptions, 1)}`)).items.length < max_subscriptions;

/** @type {(hook: Hook) => HTMLElement} It is filled in when its figures arrive. */
const healthOf = (hook) => {
  const cell = h("span", { class: "whole" }, "…");
  /** @type {Promise<HookStats>} */ (api("GET", `hooks/${hook.id}/stats`)).then(
    (stats) => cell.replaceChildren(stats.median_ms === null ? percent(stats.success_rate) : `${percent(stats.success_rate)} in ${millis(stats.median_ms)}`),
    () => cell.replaceChildren("unknown"));
  return cell;
};

/** @type {(visit: Visit) => Promise<Child[]>} */
const subscriptions = async ({ caller, query }) => {
  const search = query.get("search") ?? "";
  /** @type {Record<string, (hook: Hook) => Child | Child[]>} */
  const columns = {
    Endpoint: (hook) => [
      h("a", { href: `#/subscriptions/${hook.id}` }, titleOf(hook)),
      h("small", {}, clipped(hook.targets.map((target) => target.url).join(", "), 90)),
    ],
    Events: ({ events }) => clipped(events.slice(0, 3).join(", "), 120) + (events.length > 3 ? ` and ${events.length - 3} more` : ""),
    ...(caller.owner === null && { Owner: (hook) => clipped(`${hook.owner ?? "operator"} in ${hook.tenant}`, 60) }),
    State: hookState,
    "Success, last day": healthOf,
  };
  /** @type {[Page<Hook>, boolean]} */
  const [found, hasRoom] = await Promise.all([page("hooks/", `${new URLSearchParams({ search, limit: "25" })}`), hasRoomForMore(caller)]);
  return [
    h("div", { class: "row" }, h("h1", {}, "Subscriptions"),
      hasRoom
        ? h("a", { class: "button primary", href: "#/subscriptions/new" }, "New subscription")
        : h("span", { class: "faint" }, "You have as many as are allowed.")),
    (search || found.items.length > 0) && form(
      (values) => go(`#/subscriptions?${new URLSearchParams(values)}`),
      h("div", { class: "search" },
        field("Description, URL or event", "search", { value: search, attributes: { type: "search" } }),
        h("button", {}, "Search"))),
    h("section", {}, table(columns, found, search ? "No subscription matches." : "There are no subscriptions yet.")),
  ];
};

// The captured changes that gave an error instead of events.
/* global h, act, time, table, counted, ask, api, page, go, isOperatorOfAll */
/* exported parked */

/**
 * The buttons for one parked change, or for all.
 * @type {(path: string, suffix: string, what: string) => HTMLElement[]}
 */
const parkedActions = (path, suffix, what) => {
  /** @type {(count: number) => string} */
  const changes = (count) => counted(count, "change", "changes");
  return [
    act(`Retry${suffix}`, async () => {
      /** @type {{retried: number}} */
      const { retried } = await api("POST", `${path}/retry`);
      await go(location.hash, `Retrying ${changes(retried)}. One that fails again comes back here.`);
    }, { "aria-label": `Retry ${what}` }),
    act(`Discard${suffix}`, async () => ask({ title: `Discard ${what}?`, yes: "Discard", danger: true }, [h("p", {}, "The events will never be sent.")], async () => {
      /** @type {{discarded: number}} */
      const { discarded } = await api("POST", `${path}/discard`);
      await go(location.hash, `Discarded ${changes(discarded)}.`);
    }), { class: "danger", "aria-label": `Discard ${what}` }),
  ];
};

/** @type {(visit: Visit) => Promise<Child[]>} */
const parked = async ({ caller }) => {
  if (!isOperatorOfAll(caller)) throw new Error("Only the operator of all tenants can see parked changes.");
  /** @type {Page<ParkedChange>} */
  const found = await page("parked-changes");
  return [
    h("div", { class: "row" }, h("h1", {}, "Parked changes"),
      act("Refresh", () => go(location.hash)),
      found.items.length > 0 && parkedActions("parked-changes", " all", "all parked changes")),
    h("section", {},
      h("p", { class: "faint" }, "A change that a trigger saved is parked if it gives an error instead of events. Mend the cause, then retry it."),
      table({
        Change: (each) => h("span", { class: "whole" }, each.id),
        Table: (each) => h("span", { class: "whole" }, each.resource),
        Made: (each) => time(each.created_at),
        Error: (each) => each.error,
        Actions: (each) => h("div", { class: "row" }, parkedActions(`parked-changes/${each.id}`, "", `change ${each.id}`)),
      }, found, "No change is parked.")),
  ];
};

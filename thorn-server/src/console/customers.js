// What the operator does for a customer: a sign-in link, and the erasure of their data.
/* global h, time, code, counted, clipped, field, form, ask, api, go */
/* exported customers */

/** @typedef {{tenant: string, events: number, cancelled: number, unconverted_changes: number}} Erased */

/** @type {(caller: Caller) => HTMLElement} */
const linkForm = (caller) => {
  const result = h("div", { class: "stack" });
  return form(
    async ({ owner, tenant }) => {
      /** @type {{url: string, expires_at: string}} */
      const link = await api("POST", "sign-in-links", { owner, tenant: tenant || undefined });
      result.replaceChildren(code("The link", link.url), h("small", {}, "It works once, until ", time(link.expires_at), "."));
    },
    h("h2", {}, "Sign-in link"),
    h("p", { class: "faint" }, "Whoever opens it first sees and changes that owner's subscriptions and deliveries."),
    h("div", { class: "fields" },
      field("Owner", "owner", { attributes: { required: true } }),
      caller.tenant === null && field("Tenant", "tenant", { hint: "default, if left empty" })),
    h("div", { class: "row" }, h("button", { class: "primary" }, "Make a link")),
    result);
};

/** @type {(erased: Erased) => string} */
const extentOf = ({ events, tenant }) => `${counted(events, "event", "events")} of the tenant ${clipped(tenant, 60)}`;

/** @type {(values: Values) => Promise<void>} */
const askToErase = async ({ kind, whose, within }) => {
  const erasure = { tenant: within || undefined, [kind]: whose };
  /** @type {Erased} */
  const found = await api("POST", "erasures", { ...erasure, dry_run: true });
  ask({ title: "Erase for good?", yes: "Erase them", danger: true }, [
    h("p", {}, `This erases the payloads, contexts and answers of ${extentOf(found)}, and cancels ${counted(found.cancelled, "pending delivery", "pending deliveries")}.`),
    h("p", {}, "None of them can be replayed. The log keeps that each delivery happened."),
    found.unconverted_changes > 0 &&
      h("p", {}, `Workers have yet to make events of ${counted(found.unconverted_changes, "change", "changes")}. Erase again after that.`),
  ], async () => go(location.hash, `Erased ${extentOf(await api("POST", "erasures", erasure))}.`));
};

/** @type {(caller: Caller) => HTMLElement} */
const erasureForm = (caller) => form(askToErase,
  h("h2", {}, "Erasure"),
  h("p", { class: "faint" }, "Erases what events held and what endpoints answered. It counts them and asks first."),
  h("div", { class: "fields" },
    field("The events of a", "kind", { options: ["subject", "sender", "tenant"] }),
    field("Called", "whose", { hint: "Exactly, such as users/7", attributes: { required: true } }),
    caller.tenant === null && field("In the tenant", "within", { hint: "For a subject or a sender; default, if left empty" })),
  h("div", { class: "row" }, h("button", { class: "danger" }, "Erase")));

/** @type {(visit: Visit) => Promise<Child[]>} */
const customers = async ({ caller }) => {
  if (caller.role !== "operator" && !caller.sign_in_links) throw new Error("This page is for the operator.");
  return [h("h1", {}, "Customers"), caller.sign_in_links && linkForm(caller), caller.role === "operator" && erasureForm(caller)];
};

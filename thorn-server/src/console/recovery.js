// The dialog that replays a subscription's failed deliveries and missed events. It counts them first.
/* global h, counted, field, tickBox, valuesOf, ask, toInstant, api, go, isOff */
/* exported askToRecover */

/** @typedef {{replayed: number, failed: number, retries: number, missed: number}} Replayed */

/** @type {(values: Values) => object} */
const replayOf = (values) => ({
  since: toInstant(values.since),
  until: toInstant(values.until),
  missed: "missed" in values || "before_subscription" in values,
  before_subscription: "before_subscription" in values,
});

/** @type {(count: Replayed) => string} */
const forecastOf = ({ replayed, failed, retries, missed }) => {
  const parts = Object.entries({ failed, "waiting for a retry": retries, missed }).filter(([, count]) => count > 0);
  const kinds = parts.map(([kind, count]) => `${count.toLocaleString()} ${kind}`).join(", ");
  return replayed === 0 ? "There is nothing to send." : `This sends ${counted(replayed, "delivery", "deliveries")}: ${kinds}.`;
};

/** @type {(caller: Caller, hook: Hook) => void} */
const askToRecover = (caller, hook) => {
  const path = `hooks/${hook.id}/`;
  const forecast = h("p", { role: "status", class: "forecast" });
  const question = ask({ title: "Recover deliveries", yes: isOff(hook) ? "Enable and send" : "Send them" }, [
    h("p", {}, "What failed is sent again, and waiting retries go out now. They arrive after any newer events that you have had."),
    h("div", { class: "fields" },
      field("From", "since", { hint: "Empty for all that is kept", attributes: { type: "datetime-local" } }),
      field("Until", "until", { hint: "Empty for now", attributes: { type: "datetime-local" } })),
    tickBox("Also send the events that it missed, as while it was disabled", "missed", true),
    caller.role === "operator" && tickBox("Also send the events from before it was made", "before_subscription", false),
    isOff(hook) && h("p", {}, "The subscription is disabled, and is enabled first."),
    hook.paused && h("p", {}, "The subscription is paused, so they wait until you resume it."),
    forecast,
  ], async (values) => {
    if (isOff(hook)) await api("POST", `${path}enable`);
    /** @type {Replayed} */
    const { replayed } = await api("POST", `${path}replay`, replayOf(values));
    await go(location.hash, `Sending ${counted(replayed, "delivery", "deliveries")}.`);
  });

  const agree = /** @type {HTMLButtonElement} */ (question.querySelector("button"));
  /** Counts the requests, so that a slow answer cannot replace a later one. */
  let asked = 0;
  const count = async () => {
    const own = ++asked;
    agree.disabled = true;
    forecast.textContent = "Counting…";
    const counting = /** @type {Promise<Replayed>} */ (api("POST", `${path}replay`, { ...replayOf(valuesOf(question)), dry_run: true }));
    const [text, total] = await counting.then((found) => [forecastOf(found), found.replayed], (error) => [error.message, 0]);
    if (own !== asked) return;
    forecast.textContent = String(text);
    agree.disabled = total === 0;
  };
  question.addEventListener("change", count);
  count();
};

// Forms, which show each refusal beside its field, and dialogs that ask before something is done.
/* global h, notify */
/* exported field, tickBox, form, valuesOf, ask, toInstant, toLocalTime */

/** @typedef {Record<string, string>} Values */
/** @typedef {Error & {status?: number, fields?: Record<string, string[]>}} Refusal */

/** The names under which the API reports a fault, where a form has another. @type {Record<string, string>} */
const FIELD_NAMES = { url: "targets", events: "event", pattern: "event", keep_headers: "headers" };

/**
 * A labelled control, with room for the API's complaint about it.
 * @param {string} label
 * @param {string} name
 * @param {{value?: string | number | null, options?: (string | string[])[], hint?: string, lines?: number, wide?: boolean, attributes?: Attributes}} how
 *   An option is a value, or a value and its label.
 */
function field(label, name, { value, options, hint, lines, wide, attributes } = {}) {
  const own = { id: `field-${name}`, name, "aria-describedby": `${hint ? `hint-${name} ` : ""}error-${name}`, ...attributes };
  const choices = options && new Map(options.map((option) => (Array.isArray(option) ? [option[0], option[1]] : [option, option || "any"])));
  if (choices && value && !choices.has(String(value))) choices.set(String(value), String(value));
  const control = choices
    ? h("select", own, [...choices].map(([option, text]) => h("option", { value: option }, text)))
    : lines
      ? h("textarea", { rows: lines, spellcheck: "false", ...own })
      : h("input", { autocomplete: "off", autocapitalize: "off", ...own });
  if (value !== undefined && value !== null) control.value = String(value);
  return h("div", { class: wide ? "field wide" : "field" },
    h("label", { for: own.id }, label), control, hint && h("small", { id: `hint-${name}` }, hint), h("small", { id: `error-${name}`, class: "error" }));
}

/** @type {(label: string, name: string, checked: boolean) => HTMLElement} */
const tickBox = (label, name, checked) => h("label", { class: "tick" }, h("input", { type: "checkbox", name, checked }), h("span", {}, label));

/** @type {(element: HTMLFormElement) => Values} */
const valuesOf = (element) => /** @type {Values} */ (Object.fromEntries(new FormData(element)));

/** @type {(local: string) => string | undefined} From the value of a control for a date and time. */
const toInstant = (local) => (local ? new Date(local).toISOString() : undefined);

/** @type {(instant: string | null) => string} */
const toLocalTime = (instant) => {
  const date = new Date(instant ?? NaN);
  return isNaN(date.getTime()) ? "" : new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
};

/** @type {(element: HTMLFormElement, error: Refusal) => void} */
const showFaults = (element, error) => {
  for (const [reported, messages] of Object.entries(error.fields ?? {})) {
    const name = CSS.escape(FIELD_NAMES[reported] ?? reported);
    const place = element.querySelector(`#error-${name}`);
    place?.append(String(messages));
    place?.closest("details")?.setAttribute("open", "");
    element.querySelector(`#field-${name}`)?.setAttribute("aria-invalid", "true");
  }
  /** @type {HTMLElement | null} */ (element.querySelector("[aria-invalid]"))?.focus();
  const alert = element.querySelector("[role=alert]");
  if (alert) alert.textContent = error.message;
  else notify(error.message, true);
};

/**
 * A form that is not sent again while it is being sent.
 * @param {(values: Values) => Promise<unknown>} send
 * @param {(Child | Child[])[]} children
 */
function form(send, ...children) {
  const element = h("form", { class: "card" }, ...children);
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (element.hasAttribute("aria-busy")) return;
    element.querySelectorAll(".error").forEach((old) => old.replaceChildren());
    element.querySelectorAll("[aria-invalid]").forEach((old) => old.removeAttribute("aria-invalid"));
    element.setAttribute("aria-busy", "true");
    await send(valuesOf(element)).catch((error) => showFaults(element, error));
    element.removeAttribute("aria-busy");
  });
  return element;
}

/**
 * Says what will happen, and does `work` only if the user agrees.
 * @param {{title: string, yes: string, danger?: boolean}} words
 * @param {(Child | Child[])[]} content
 * @param {(values: Values) => Promise<unknown>} work
 */
function ask({ title, yes, danger }, content, work) {
  const question = form(
    (values) => work(values).then(() => dialog.close()),
    h("h2", { id: "question" }, title),
    ...content,
    h("p", { class: "error", role: "alert" }),
    h("div", { class: "row" },
      h("button", { class: danger ? "primary danger" : "primary" }, yes),
      h("button", { type: "button", autofocus: danger, click: () => dialog.close() }, "Go back")));
  const dialog = h("dialog", { "aria-labelledby": "question", close: () => dialog.remove() }, question);
  document.body.append(dialog);
  dialog.showModal();
  return question;
}

// Forms, which show each refusal beside its field.
/* global h, notify */
/* exported field, form */

/**
 * A labelled control, with room for the API's complaint about it.
 * @param {string} label
 * @param {string} name
 * @param {{value?: string | number | null, options?: string[], hint?: string, lines?: number, wide?: boolean, attributes?: Attributes}} how
 */
function field(label, name, { value, options, hint, lines, wide, attributes } = {}) {
  const own = { id: `field-${name}`, name, "aria-describedby": `error-${name}`, ...attributes };
  const choices = options && [...new Set([...options, String(value ?? options[0])])];
  const control = choices
    ? h("select", own, choices.map((option) => h("option", { value: option }, option || "any")))
    : lines
      ? h("textarea", { rows: lines, spellcheck: "false", ...own })
      : h("input", { autocomplete: "off", autocapitalize: "off", ...own });
  if (value !== undefined && value !== null) control.value = String(value);
  return h("div", { class: wide ? "field wide" : "field" },
    h("label", { for: own.id }, label), control, hint && h("small", {}, hint), h("small", { id: `error-${name}`, class: "error" }));
}

/**
 * A form that shows each refusal beside its field.
 * @param {(values: Record<string, string>) => Promise<unknown>} send
 * @param {(Child | Child[])[]} children
 */
function form(send, ...children) {
  const element = h("form", { class: "card" }, ...children);
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    element.querySelectorAll(".error").forEach((old) => old.replaceChildren());
    element.querySelectorAll("[aria-invalid]").forEach((old) => old.removeAttribute("aria-invalid"));
    send(/** @type {Record<string, string>} */ (Object.fromEntries(new FormData(element)))).catch((error) => {
      notify(error.message, true);
      for (const [reported, messages] of Object.entries(error.fields ?? {})) {
        const name = reported === "url" ? "targets" : reported;
        document.getElementById(`error-${name}`)?.append(String(messages));
        document.getElementById(`field-${name}`)?.setAttribute("aria-invalid", "true");
      }
      /** @type {HTMLElement | null} */ (element.querySelector("[aria-invalid]"))?.focus();
    });
  });
  return element;
}

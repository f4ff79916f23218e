// The two parts of a subscription's form that are more than one control: its events and its headers.
/* global h, act, clipped, field */
/* exported matches, listed, eventPicker, headerEditor */

/** @type {(pattern: string, name: string) => boolean} A star is one part, and a final star the rest. */
const matches = (pattern, name) => {
  const [wanted, parts] = [pattern.split("."), name.split(".")];
  const fits = parts.length === wanted.length || (parts.length > wanted.length && pattern.endsWith("*"));
  return fits && wanted.every((part, index) => part === "*" || part === parts[index]);
};

/** @type {(text: string) => string[]} */
const listed = (text) => text.split(/[\s,]+/).filter(Boolean);

/**
 * A box to tick for each type, and the patterns as text. Each follows the other.
 * @type {(types: EventType[], patterns: string) => Child[]}
 */
const eventPicker = (types, patterns) => {
  const hint = types.length > 0 ? "Tick types above, or write patterns such as order.* with commas between them" : "Such as order.* or *, with commas between several";
  const typed = field("Events", "event", { value: patterns, hint, wide: true, attributes: { required: true } });
  const input = /** @type {HTMLInputElement} */ (typed.querySelector("input"));
  const boxes = types.map(({ name }) => h("input", { type: "checkbox", value: name }));
  const show = () => {
    const chosen = listed(input.value);
    for (const box of boxes) {
      box.checked = chosen.some((pattern) => matches(pattern, box.value));
      // What a star takes cannot be unticked alone.
      box.disabled = box.checked && !chosen.includes(box.value);
    }
  };
  input.addEventListener("input", show);
  for (const box of boxes) {
    box.addEventListener("change", () => {
      const others = listed(input.value).filter((pattern) => pattern !== box.value);
      input.value = (box.checked ? [...others, box.value] : others).join(", ");
      show();
    });
  }
  show();
  const ticks = types.map(({ name, description }, index) =>
    h("label", { class: "tick" }, boxes[index], h("span", {}, h("code", {}, name), description && h("small", {}, clipped(description, 100)))));
  const picker = h("fieldset", { class: "wide" }, h("legend", {}, "Event types"), h("div", { class: "ticks", tabindex: 0 }, ticks));
  return [types.length > 0 && picker, typed];
};

/**
 * The values of the `stored` headers are never sent to the browser, so one that is left empty is kept.
 * @type {(stored: string[]) => {element: HTMLElement, changes: () => object}}
 */
const headerEditor = (stored) => {
  const rows = h("div", { class: "stack" });
  /** @param {string} [name] */
  const addRow = (name) => {
    const key = h("input", { "aria-label": "Header name", placeholder: "Name", value: name, readonly: Boolean(name), required: true, autocomplete: "off" });
    const value = h("input", { "aria-label": name ? `New value of ${name}` : "Header value", placeholder: name ? "Unchanged" : "Value", required: !name, autocomplete: "off" });
    const row = h("div", { class: "header" }, key, value);
    row.append(act("Remove", async () => row.remove(), { "aria-label": `Remove ${name ?? "this header"}` }));
    rows.append(row);
    return key;
  };
  stored.forEach((name) => addRow(name));
  const changes = () => {
    const all = [...rows.children].map((row) => [...row.querySelectorAll("input")].map((input) => input.value.trim()));
    const kept = all.filter(([name, value]) => !value && stored.includes(name)).map(([name]) => name);
    const given = all.filter(([name, value]) => value || !stored.includes(name));
    return given.length === 0 && kept.length === stored.length ? {} : { headers: Object.fromEntries(given), keep_headers: kept };
  };
  const element = h("fieldset", { class: "wide" }, h("legend", {}, "Extra headers"),
    h("div", { class: "stack" }, rows,
      h("div", { class: "row" }, act("Add a header", async () => addRow().focus()), h("small", {}, "Each request has them. A value is not shown again.")),
      h("small", { id: "error-headers", class: "error" })));
  return { element, changes };
};

// The catalog: browsing the event types, and for the operator declaring one.
/* global h, act, table, code, counted, parseExactly, field, tickBox, form, valuesOf, ask, api, request, go, fieldsOf, isOperatorOfAll */
/* exported catalog, editType */

/** @type {(value: unknown) => string} */
const indented = (value) => JSON.stringify(value, null, 2);

/** @type {(type: EventType) => Child[]} */
const payloadOf = ({ name, schema, example }) => {
  const fields = schema ? fieldsOf(schema) : [];
  return [
    fields.length > 0 && table({
      Field: (each) => h("code", {}, each.path),
      Type: (each) => each.type,
      Meaning: (each) => each.description,
    }, { items: fields }, ""),
    example !== null && h("h3", {}, "Example"),
    example !== null && code(`Example of ${name}`, indented(example)),
    schema !== null && h("details", {}, h("summary", {}, "JSON Schema"), code(`Schema of ${name}`, indented(schema))),
  ];
};

/** @type {(caller: Caller, type: EventType) => HTMLElement} */
const typeCard = (caller, type) => h("section", { "data-words": `${type.name} ${type.description}`.toLowerCase() },
  h("div", { class: "row" },
    h("h2", {}, h("label", { class: "tick" }, h("input", { type: "checkbox", value: type.name }), h("code", {}, type.name))),
    type.internal && h("span", { class: "state paused" }, "kept from owners"),
    isOperatorOfAll(caller) && h("a", { href: `#/catalog/edit?name=${encodeURIComponent(type.name)}`, "aria-label": `Edit ${type.name}` }, "Edit")),
  type.description && h("p", { class: "prose" }, type.description),
  (type.schema !== null || type.example !== null) &&
    h("details", {}, h("summary", {}, "Payload"), h("div", { class: "stack" }, payloadOf(type))));

/** A link cannot carry the token, so the document is fetched and then saved. */
const downloadCatalog = async () => {
  const href = URL.createObjectURL(await (await request("GET", "catalog.json")).blob());
  h("a", { href, download: "webhooks.openapi.json" }).click();
};

/** @type {(visit: Visit) => Promise<Child[]>} */
const catalog = async ({ caller }) => {
  /** @type {EventType[]} */
  const types = await api("GET", "catalog");
  const heading = h("div", { class: "row" }, h("h1", {}, "Catalog"),
    types.length > 0 && act("Download as OpenAPI", downloadCatalog),
    isOperatorOfAll(caller) && h("a", { class: "button", href: "#/catalog/edit" }, "Declare a type"));
  if (types.length === 0) return [heading, h("section", {}, h("p", { class: "faint" }, "No event types have been described yet."))];

  const cards = types.map((type) => typeCard(caller, type));
  const nothing = h("p", { class: "faint", hidden: true }, "No event type matches.");
  /** @param {Event} event */
  const search = ({ target }) => {
    const wanted = /** @type {HTMLInputElement} */ (target).value.trim().toLowerCase();
    for (const card of cards) card.hidden = !card.dataset.words?.includes(wanted);
    nothing.hidden = cards.some((card) => !card.hidden);
  };
  const subscribe = h("a", { class: "button primary" });
  const choice = h("div", { class: "choice", hidden: true }, subscribe);
  const choose = () => {
    const names = [...list.querySelectorAll("input:checked")].map((box) => box.getAttribute("value"));
    choice.hidden = names.length === 0;
    subscribe.textContent = `Subscribe to ${counted(names.length, "event type", "event types")}`;
    subscribe.href = `#/subscriptions/new?events=${encodeURIComponent(names.join(", "))}`;
  };
  const list = h("div", { class: "stack", change: choose }, cards);
  return [heading, field("Search", "search", { hint: "Tick the event types that you want", attributes: { type: "search", input: search } }), list, nothing, choice];
};

/** @type {(name: string, text: string) => unknown} */
const parseField = (name, text) => {
  try {
    return text.trim() ? parseExactly(text) : null;
  } catch (error) {
    throw Object.assign(new Error(`${name}: it is not JSON`), { fields: { [name]: [/** @type {Error} */ (error).message] } });
  }
};

/** @type {(type: EventType) => void} */
const askToRemoveType = ({ name, internal }) => {
  const lifted = internal ? " It is no longer kept from owners, unless an application says so." : "";
  ask({ title: `Remove ${name}?`, yes: "Remove it", danger: true },
    [h("p", {}, `It leaves the catalog, and its events are still sent.${lifted} An application that has it declares it again when it starts.`)],
    () => api("DELETE", `catalog/${encodeURIComponent(name)}?internal=${internal}`).then(() => go("#/catalog", "Removed.")));
};

/** @type {(visit: Visit) => Promise<Child[]>} */
const editType = async ({ caller, query }) => {
  if (!isOperatorOfAll(caller)) throw new Error("Only the operator of all tenants can change the catalog.");
  /** @type {EventType[]} */
  const types = await api("GET", "catalog");
  const type = types.find(({ name }) => name === query.get("name"));
  const [hasOwnSchema, isAlwaysInternal] = ["schema", "internal"].map((part) => type?.fixed.includes(part));
  /** @type {Values} */
  let before = {};
  /** @param {Values} values */
  const save = async (values) => {
    const name = type?.name ?? values.name.trim();
    if (!type && types.some((other) => other.name === name)) {
      throw Object.assign(new Error(`${name} is in the catalog already.`), { fields: { name: ["It is declared already. Edit it from the catalog."] } });
    }
    /** @type {(part: string) => boolean} What is sent is the operator's from then on, and hides the application's. */
    const isChanged = (part) => values[part] !== before[part];
    await api("POST", "catalog", {
      name,
      description: isChanged("description") ? values.description : undefined,
      schema: isChanged("schema") ? parseField("schema", values.schema) : undefined,
      example: isChanged("example") ? parseField("example", values.example) : undefined,
      internal: isAlwaysInternal ? undefined : "internal" in values,
    });
    await go("#/catalog", "Saved.");
  };
  /** @type {(value: unknown) => string} */
  const text = (value) => (value === null || value === undefined ? "" : indented(value));
  const element = form(save,
    !type && field("Name", "name", { hint: "Such as invoice.paid", attributes: { required: true } }),
    field("Description", "description", { value: type?.description, lines: 2 }),
    hasOwnSchema
      ? h("p", { class: "faint" }, "The application declares this type's schema.")
      : field("Schema", "schema", { value: text(type?.schema), lines: 8, hint: "A JSON Schema of the payload, in draft 2020-12" }),
    field("Example", "example", { value: text(type?.example), lines: 6, hint: "A payload to show, and to send as a test" }),
    isAlwaysInternal
      ? h("p", { class: "faint" }, "The application keeps this type from owners.")
      : tickBox("Keep it from owners, and cancel what is pending for them", "internal", type?.internal ?? false),
    h("div", { class: "row" },
      h("button", { class: "primary" }, "Save"),
      type && act("Remove", async () => askToRemoveType(type), { class: "danger" })));
  before = valuesOf(element);
  return [h("h1", {}, type?.name ?? "Declare a type"), element];
};

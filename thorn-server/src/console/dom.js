// Building the page. Everything from the API enters it as text, never as markup.
"use strict";
/* exported h, svg, notify, act, time, state, table, facts, tile, code, periodLinks */

/** @typedef {Node | string | number | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: Event) => void)>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {(Child | Child[])[]} children
 * @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== null && value !== undefined && value !== false) element.setAttribute(name, String(value));
  }
  for (const child of children.flat()) {
    if (child || child === 0) element.append(child instanceof Node ? child : String(child));
  }
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Attributes} attributes
 * @param {(Child | Child[])[]} children
 */
function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** @type {(tag: string, attributes: Attributes, ...children: (Child | Child[])[]) => SVGElement} */
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(text: string, bad?: boolean) => void} */
const notify = (text, bad = false) => {
  const notice = /** @type {HTMLElement} */ (document.getElementById("notice"));
  notice.textContent = text;
  notice.className = bad ? "bad" : "";
};

/**
 * A button that reports the failure of its work.
 * @type {(label: string, work: () => Promise<unknown>, attributes?: Attributes) => HTMLElement}
 */
const act = (label, work, attributes = {}) =>
  h("button", { type: "button", click: () => work().catch((error) => notify(error.message, true)), ...attributes }, label);

/** @type {(iso: string | null) => Child} */
const time = (iso) =>
  iso && h("time", { datetime: iso, title: iso }, new Date(iso).toLocaleString([], { dateStyle: "short", timeStyle: "medium" }));

/** @type {(name: string) => HTMLElement} */
const state = (name) => h("span", { class: `state ${name}` }, name);

/**
 * A table of `first`, with a button for further pages.
 * @template T
 * @param {Record<string, (item: T) => Child | Child[]>} columns
 * @param {Page<T>} first
 * @param {string} empty
 * @returns {HTMLElement}
 */
function table(columns, first, empty) {
  if (first.items.length === 0) return h("p", { class: "faint" }, empty);
  const body = h("tbody");
  let next = first.next;
  const more = act("Show more", async () => next && add(await next()));
  /** @param {Page<T>} page */
  function add(page) {
    for (const item of page.items) {
      body.append(h("tr", {}, Object.entries(columns).map(([label, cell]) => h("td", { "data-label": label }, h("div", {}, cell(item))))));
    }
    next = page.next;
    more.hidden = !next;
  }
  add(first);
  const head = h("thead", {}, h("tr", {}, Object.keys(columns).map((label) => h("th", { scope: "col" }, label))));
  return h("div", {}, h("table", {}, head, body), more);
}

/** @type {(all: Record<string, Child>) => HTMLElement} */
const facts = (all) =>
  h("dl", {}, Object.entries(all).filter(([, value]) => value).flatMap(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]));

/** @type {(label: string, value: string) => HTMLElement} */
const tile = (label, value) => h("section", {}, h("span", {}, label), h("b", {}, value));

/** @type {(label: string, ...text: string[]) => HTMLElement} It can scroll, so the keyboard must reach it. */
const code = (label, ...text) => h("pre", { tabindex: 0, role: "group", "aria-label": label }, text);

/** @type {(path: string, chosen: string) => HTMLElement} */
const periodLinks = (path, chosen) => h("div", { class: "row" }, ["hour", "day", "week"].map((name) =>
  h("a", { class: name === chosen ? "button primary" : "button", href: `#${path}?period=${name}`, "aria-current": name === chosen && "true" }, `Last ${name}`)));

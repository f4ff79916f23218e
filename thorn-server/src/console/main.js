// Choosing the view by the URL's fragment, and the header around it.
/* global h, act, notify, clipped, api, session, productName, applyColor, openLink, signIn, signOut */
/* global overview, catalog, editType, subscriptions, newSubscription, subscription, deliveries, delivery, customers, parked */

/** @type {[RegExp, (visit: Visit) => Promise<Child[]>][]} */
const views = [
  [/^\/?$/, overview],
  [/^\/catalog$/, catalog],
  [/^\/catalog\/edit$/, editType],
  [/^\/subscriptions$/, subscriptions],
  [/^\/subscriptions\/new$/, newSubscription],
  [/^\/subscriptions\/([0-9a-f-]+)$/, subscription],
  [/^\/deliveries$/, deliveries],
  [/^\/deliveries\/([0-9a-f-]+)$/, delivery],
  [/^\/customers$/, customers],
  [/^\/parked$/, parked],
];

/** @type {(selector: string) => HTMLElement} */
const part = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @type {(caller: Caller) => boolean} The catalog and the parked changes are not any one tenant's. */
const isOperatorOfAll = (caller) => caller.role === "operator" && caller.tenant === null;

/** Counts the visits, so that a slow one cannot draw over a later one. */
let visits = 0;

/** @type {(caller: Caller | null, path: string) => void} */
const drawHeader = (caller, path) => {
  part("nav").hidden = !caller;
  part("#customers-link").hidden = !(caller?.role === "operator" || caller?.sign_in_links);
  part("#parked-link").hidden = !caller || !isOperatorOfAll(caller);
  for (const link of document.querySelectorAll("nav a")) {
    if (link.getAttribute("href") === `#/${path.split("/")[1] ?? ""}`) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  part("#who").replaceChildren(caller ? `${clipped(caller.owner ?? caller.role, 24)} ` : "");
  if (caller && session.token) part("#who").append(act("Sign out", () => signOut(caller)));
};

/** @type {(hash: string, notice?: string) => Promise<void>} */
const go = async (hash, notice = "") => {
  const linkToken = hash.match(/^#\/sign-in\/([\w-]*)/)?.[1];
  if (linkToken === undefined && hash !== location.hash) history.pushState(null, "", hash);
  const visit = ++visits;
  const [path, query] = (linkToken === undefined ? hash : "#/").slice(1).split("?");
  /** @type {Caller | null} */
  let caller = null;
  /** @type {Child[]} */
  let content;
  try {
    if (linkToken !== undefined) await openLink(linkToken);
    const signedIn = /** @type {Caller} */ (await api("GET", "me"));
    caller = signedIn;
    const [pattern, view] = views.find(([pattern]) => pattern.test(path)) ?? views[0];
    content = await view({ caller: signedIn, query: new URLSearchParams(query), id: path.match(pattern)?.[1] ?? "" });
  } catch (caught) {
    const error = /** @type {Refusal} */ (caught);
    content = error.status === 401 ? signIn() : [h("h1", {}, "This page cannot be shown"), h("p", { class: "error" }, error.message)];
  }
  if (visit !== visits) return;
  document.querySelector("dialog")?.close();
  drawHeader(caller, path);
  notify(notice);
  part("main").replaceChildren(...h("div", {}, content).childNodes);
  document.title = `${part("h1").textContent} · ${productName}`;
  part("h1").tabIndex = -1;
  (document.getElementById("field-token") ?? part("h1")).focus();
};

applyColor();
session.restore();
addEventListener("hashchange", () => go(location.hash));
go(location.hash);

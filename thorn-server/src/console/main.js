// Signing in, and choosing the view by the URL's fragment.
/* global h, act, notify, field, form, api, session, overview, subscriptions, newSubscription, subscription, deliveries, delivery, parked, seesParked */

/** @type {[RegExp, (visit: Visit) => Promise<Child[]>][]} */
const views = [
  [/^\/?$/, overview],
  [/^\/subscriptions$/, subscriptions],
  [/^\/subscriptions\/new$/, newSubscription],
  [/^\/subscriptions\/([0-9a-f-]+)$/, subscription],
  [/^\/deliveries$/, deliveries],
  [/^\/deliveries\/([0-9a-f-]+)$/, delivery],
  [/^\/parked$/, parked],
];

/** @type {(selector: string) => HTMLElement} */
const part = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** Counts the visits, so that a slow one cannot draw over a later one. */
let visits = 0;

/** @type {() => Child[]} */
const signIn = () => [
  h("h1", {}, "Sign in"),
  form(
    async ({ token }) => {
      session.token = token.trim();
      await api("GET", "me").catch((error) => {
        session.token = null;
        throw error.status === 401 ? new Error("That token is not valid.") : error;
      });
      await go(location.hash);
    },
    field("Token", "token", { hint: "The one that `thorn serve` printed, or one from `thorn token create`", attributes: { type: "password", required: true } }),
    h("div", { class: "row" }, h("button", { class: "primary" }, "Sign in"))),
];

/** @type {(caller: Caller | null, path: string) => void} */
const drawHeader = (caller, path) => {
  part("nav").hidden = !caller;
  part("#parked-link").hidden = !caller || !seesParked(caller);
  for (const link of document.querySelectorAll("nav a")) {
    if (link.getAttribute("href") === `#/${path.split("/")[1] ?? ""}`) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  part("#who").replaceChildren(caller ? `${caller.owner ?? caller.role} ` : "");
  if (caller && session.token) {
    part("#who").append(act("Sign out", () => {
      session.token = null;
      return go("#/");
    }));
  }
};

/** @type {(hash: string, notice?: string) => Promise<void>} */
const go = async (hash, notice = "") => {
  if (hash !== location.hash) history.pushState(null, "", hash);
  const visit = ++visits;
  const [path, query] = hash.slice(1).split("?");
  /** @type {Caller | null} */
  let caller = null;
  /** @type {Child[]} */
  let content;
  try {
    const signedIn = /** @type {Caller} */ (await api("GET", "me"));
    caller = signedIn;
    const [pattern, view] = views.find(([pattern]) => pattern.test(path)) ?? views[0];
    content = await view({ caller: signedIn, query: new URLSearchParams(query), id: path.match(pattern)?.[1] ?? "" });
  } catch (caught) {
    const error = /** @type {Error & {status?: number}} */ (caught);
    content = error.status === 401 ? signIn() : [h("h1", {}, "This page cannot be shown"), h("p", { class: "error" }, error.message)];
  }
  if (visit !== visits) return;
  drawHeader(caller, path);
  notify(notice);
  part("main").replaceChildren(...h("div", {}, content).childNodes);
  document.title = `${part("h1").textContent} · Thorn`;
  part("h1").tabIndex = -1;
  (document.getElementById("field-token") ?? part("h1")).focus();
};

addEventListener("hashchange", () => go(location.hash));
go(location.hash);

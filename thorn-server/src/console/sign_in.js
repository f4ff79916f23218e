// Signing in, by a link or with a token, and out.
/* global h, field, form, api, request, session, go */
/* exported openLink, signIn, signOut */

/**
 * Exchanges the token of a link for a session. It leaves the address bar and the history first.
 * @type {(token: string) => Promise<void>}
 */
const openLink = async (token) => {
  history.replaceState(null, "", "#/");
  // A page that has the console in a frame may load the same link again.
  if (session.token && session.link === token) return;
  // Whoever was signed in here before must not be taken for the link's owner.
  session.keep(null, "");
  const response = await request("POST", "sign-in", undefined, token);
  session.keep((await response.json()).token, token);
};

/** @type {() => Child[]} */
const tokenForm = () => [
  h("h1", {}, "Sign in"),
  form(
    async ({ token }) => {
      session.keep(token.trim(), null);
      await api("GET", "me").catch((error) => {
        session.keep(null, null);
        throw error.status === 401 ? new Error("That token is not valid.") : error;
      });
      await go(location.hash);
    },
    h("p", {}, "If an application sent you here, open its link again. Otherwise give your API token."),
    field("Token", "token", { attributes: { type: "password", required: true } }),
    h("div", { class: "row" }, h("button", { class: "primary" }, "Sign in"))),
];

/** @type {() => Child[]} */
const askForNewLink = () => [
  h("h1", {}, "You are signed out"),
  h("section", {},
    h("p", {}, "A sign-in link works once, and for a short time. To get a new one, go back to the application that sent you here."),
    h("div", { class: "row" }, h("button", {
      type: "button",
      click: () => {
        session.keep(null, null);
        go("#/");
      },
    }, "Use a token instead"))),
];

/** @type {() => Child[]} */
const signIn = () => (session.link === null ? tokenForm() : askForNewLink());

/** @type {(caller: Caller) => Promise<void>} */
const signOut = async (caller) => {
  if (caller.sign_in) {
    await api("POST", "sign-out").catch((error) => error.status === 401 || Promise.reject(error));
  }
  session.keep(null, session.link);
  await go("#/");
};

// Calls to the REST API, which is wherever this page is.
/* global parseExactly */
/* exported api, page, request, session */

/** @template T @typedef {{items: T[], next?: () => Promise<Page<T>>}} Page */
/**
 * @typedef {{max_subscriptions: number, max_timeout: number, max_retries: number, min_retry_delay: number,
 *   max_retry_delay: number, email: boolean, https_only: boolean}} OwnerLimits
 */
/**
 * @typedef {{role: string, owner: string | null, tenant: string | null, sign_in?: string, sign_in_links: boolean,
 *   owner_limits: OwnerLimits}} Caller
 */
/** @typedef {{caller: Caller, query: URLSearchParams, id: string}} Visit */
/** @typedef {{url: string, disabled: string | null, failing_since: string | null}} Target */
/**
 * @typedef {{id: string, name: string, description: string, tenant: string, owner: string | null, events: string[],
 *   subject: string, filter: object, targets: Target[], format: string, content_type: string, hmac_secret: string,
 *   public_key: string | null, header_names: string[], rate_limit: number, timeout: number | null,
 *   retry_schedule: number[] | null, ttl_minutes: number, enabled: boolean, paused: boolean, expiry: string | null,
 *   created_at: string}} Hook
 */
/**
 * @typedef {{delivered: number, failed: number, pending: number, success_rate: number | null, median_ms: number | null,
 *   p95_ms: number | null, timeline: Period[]}} HookStats
 */
/** @typedef {{name: string, description: string, schema: Schema | null, example: unknown, internal: boolean, fixed: string[]}} EventType */
/** @typedef {{id: number, resource: string, error: string, created_at: string}} ParkedChange */
/** @typedef {{number: number, started_at: string, duration_ms: number, target: string, status: number | null, error: string | null, response: string | null}} Attempt */
/**
 * @typedef {{id: string, state: string, event: string, event_id: string, test: boolean, erased: boolean,
 *   subject: string | null, subscription: string, target: string, attempts: number, last_status: number | null,
 *   last_error: string | null, created_at: string, waiting_for: string | null, next_attempt_at: string | null,
 *   finished_at: string | null, attempt_log: Attempt[], request: {headers: string[][], body: string}}} Delivery
 */

const base = location.origin + location.pathname.replace(/\/*$/, "/");

/** The token is kept for this tab only. With none, the application's own cookies may do. */
const session = {
  /** @type {string | null} */
  token: null,
  /** The spent token of the link that opened this tab, whose user has no other to type. @type {string | null} */
  link: null,

  /** @type {(token: string | null, link: string | null) => void} */
  keep(token, link) {
    Object.assign(session, { token, link });
    try {
      sessionStorage.setItem(`thorn session ${base}`, JSON.stringify({ token, link }));
    } catch {
      // A browser may deny storage to a page in a frame. The session then lasts until a reload.
    }
  },

  restore() {
    try {
      Object.assign(session, JSON.parse(sessionStorage.getItem(`thorn session ${base}`) ?? "{}"));
    } catch {
      // Nothing could be kept.
    }
  },
};

/** @type {(method: string, path: string, body?: object, token?: string | null) => Promise<Response>} */
const request = async (method, path, body, token = session.token) => {
  const headers = new Headers(body ? { "Content-Type": "application/json" } : {});
  if (token) headers.set("Authorization", `Bearer ${token}`);
  const response = await fetch(base + path, { method, headers, body: body && JSON.stringify(body) });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({ detail: `The server answered ${response.status}.` }));
  const faults = Object.entries(refusal).map(([name, why]) => (name === "non_field_errors" ? why : `${name}: ${why}`));
  const message = response.status === 401 ? "You are no longer signed in." : (refusal.detail ?? faults.join("; "));
  throw Object.assign(new Error(message), { status: response.status, fields: refusal.detail ? {} : refusal });
};

/** @type {<T>(method: string, path: string, body?: object) => Promise<T>} */
const api = async (method, path, body) => {
  const response = await request(method, path, body);
  return parseExactly((await response.text()) || "null");
};

/** @type {<T>(path: string, query?: string) => Promise<Page<T>>} */
const page = async (path, query = "") => {
  const response = await request("GET", `${path}?${query}`);
  const next = response.headers.get("Link")?.match(/\?(.*)>/)?.[1];
  return { items: await response.json(), next: next ? () => page(path, next) : undefined };
};

// Calls to the REST API, which is wherever this page is.
/* exported api, page, session */

/** @template T @typedef {{items: T[], next?: () => Promise<Page<T>>}} Page */
/** @typedef {{role: string, owner: string | null, tenant: string | null}} Caller */
/** @typedef {{caller: Caller, query: URLSearchParams, id: string}} Visit */
/** @typedef {{url: string, disabled: string | null, failing_since: string | null}} Target */
/**
 * @typedef {{id: string, name: string, description: string, tenant: string, owner: string | null, event: string,
 *   subject: string, filter: object, targets: Target[], format: string, content_type: string, hmac_secret?: string,
 *   public_key: string | null, ordered: boolean, rate_limit: number, ttl_minutes: number, enabled: boolean,
 *   paused: boolean, expiry: string | null, created_at: string}} Hook
 */
/** @typedef {{id: number, resource: string, error: string, created_at: string}} ParkedChange */
/** @typedef {{number: number, started_at: string, duration_ms: number, target: string, status: number | null, error: string | null, response: string | null}} Attempt */
/**
 * @typedef {{id: string, state: string, event: string, event_id: string, subject: string | null, subscription: string,
 *   target: string, attempts: number, last_status: number | null, last_error: string | null, created_at: string,
 *   waiting_for: string | null, next_attempt_at: string | null, finished_at: string | null, attempt_log: Attempt[],
 *   request: {headers: string[][], body: string}}} Delivery
 */

const base = location.origin + location.pathname.replace(/\/*$/, "/");

/** The token is kept for this tab only. With none, the application's own cookies may do. */
const session = {
  /** @returns {string | null} */
  get token() {
    return sessionStorage.getItem(`thorn token ${base}`);
  },
  set token(token) {
    if (token) sessionStorage.setItem(`thorn token ${base}`, token);
    else sessionStorage.removeItem(`thorn token ${base}`);
  },
};

/** @type {(method: string, path: string, body?: object) => Promise<Response>} */
const request = async (method, path, body) => {
  const headers = new Headers(body ? { "Content-Type": "application/json" } : {});
  if (session.token) headers.set("Authorization", `Bearer ${session.token}`);
  const response = await fetch(base + path, { method, headers, body: body && JSON.stringify(body) });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({ detail: `The server answered ${response.status}.` }));
  const message = refusal.detail ?? Object.entries(refusal).map(([name, why]) => `${name}: ${why}`).join("; ");
  throw Object.assign(new Error(message), { status: response.status, fields: refusal.detail ? {} : refusal });
};

/** @type {<T>(method: string, path: string, body?: object) => Promise<T>} */
const api = async (method, path, body) => {
  const response = await request(method, path, body);
  return JSON.parse((await response.text()) || "null");
};

/** @type {<T>(path: string, query?: string) => Promise<Page<T>>} */
const page = async (path, query = "") => {
  const response = await request("GET", `${path}?${query}`);
  const next = response.headers.get("Link")?.match(/\?(.*)>/)?.[1];
  return { items: await response.json(), next: next ? () => page(path, next) : undefined };
};

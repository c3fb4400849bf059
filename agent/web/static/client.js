// The API, and who is logged in.

export const session = { user: null, role: null, csrf_token: null, may_read: false };

export class Refused extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** Empty values are left out, and a list repeats its name. */
export function address(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    [value].flat().map((it) => [name, it]),
  );
  return `api/${path}?${new URLSearchParams(pairs.filter(([, it]) => it != null && it !== ""))}`;
}

export async function call(url, options = {}, seconds = 60) {
  let response;
  try {
    response = await fetch(url, { ...options, signal: AbortSignal.timeout(1000 * seconds) });
  } catch {
    const doubt = options.method ? ", so it is unknown whether the change was made" : "";
    throw new Refused(`the console does not answer${doubt}`, 0);
  }
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw new Refused(body.error ?? `the console answers ${response.status}`, response.status);
}

export const get = async (path, query, seconds) =>
  (await call(address(path, query), {}, seconds)).json();

export async function send(method, path, body) {
  const headers = { "Content-Type": "application/json", "X-CSRF-Token": session.csrf_token ?? "" };
  return (await call(`api/${path}`, { method, headers, body: JSON.stringify(body) })).json();
}

export const pluginPath = (name, part) => `plugins/${encodeURIComponent(name)}/${part}`;

/** Tells the page that what it shows is out of date. */
export const changed = () => window.dispatchEvent(new Event("changed"));

/** Wraps a loader so that a slow answer cannot overwrite a later one. */
export function latest(load, show) {
  let turn = 0;
  return async () => {
    const mine = ++turn;
    const answer = await load();
    if (mine === turn) await show(answer);
  };
}

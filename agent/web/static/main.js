// The frame around the pages: the menu, the warnings, and keeping everything fresh.
// A page is a function (query, status) that gives { node, show(), load(force) }, where `status()`
// is the newest answer of /api/status. `show` draws from that, and `load` fetches the rest.

import { changed, get, send, session } from "./client.js";
import { logIn, notice, sentence } from "./dialogs.js";
import { card, fill, h, link, moment, state } from "./dom.js";
import { labsPage } from "./labs.js";
import { eventsPage, writesPage } from "./logs.js";
import { overviewPage } from "./overview.js";
import { wall } from "./plot.js";
import { pluginPage } from "./plugin.js";
import { referencePage } from "./reference.js";
import { trendsPage } from "./trends.js";

const PAGES = new Map([
  ["", ["Overview", overviewPage]],
  ["trends", ["Trends", trendsPage]],
  ["labs", ["Lab results", labsPage]],
  ["events", ["Events", eventsPage]],
  ["writes", ["Writes", writesPage]],
  ["api", ["API", referencePage]],
  ["plugin", [null, pluginPage]],
]);
// Milliseconds.
const STATUS_EVERY = 1000;
const LOAD_EVERY = 2500;
const STALE_AFTER = 6000;
const SLOW_LOAD = 20000;

const part = (id) => document.getElementById(id);
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
let status, page;
let [heard, held] = [Date.now(), 0];

function place() {
  const [, name, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/);
  return [name, new URLSearchParams(query)];
}

function warnings() {
  if (Date.now() - heard > STALE_AFTER) {
    const since = status ? ` What you see is from ${moment(status.time)}.` : "";
    return [["fault", `Stale: the console does not answer.${since}`]];
  }
  if (!status) return [];
  const found = [];
  const why = status.reason && `: ${status.reason}`;
  if (status.state === "standby")
    found.push(["plain", sentence(`this agent is the standby, and runs no scans${why}`)]);
  else if (status.state !== "running")
    found.push(["fault", sentence(`stale: the agent is ${status.state}${why}`)]);
  for (const [name, scan] of Object.entries(status.scans)) {
    if (scan.late && scan.last_time)
      found.push(["fault", `Stale: scan ${name} last ran at ${moment(scan.last_time)}.`]);
  }
  if (!status.historian.ok) {
    found.push(["warning", sentence(`trends and lists are stale: ${status.historian.reason}`)]);
  } else if (page?.trouble || Date.now() - page?.loadingSince > SLOW_LOAD) {
    found.push([
      "warning",
      sentence(`trends and lists are stale: ${page.trouble || "the answer is slow to come"}`),
    ]);
  }
  return found;
}

function showBar() {
  const zone = new Intl.DateTimeFormat("en", { timeZoneName: "shortOffset" })
    .format()
    .split(" ")
    .pop();
  const switchZone = () => {
    wall.utc = !wall.utc;
    localStorage.setItem("utc", wall.utc);
    openPage();
  };
  const logOut = () =>
    send("DELETE", "session").then(changed, (error) => notice(sentence(error.message)));
  const title = "Switch between this browser's time zone and UTC";
  fill(
    part("bar"),
    h("a.brand", { href: "#/" }, "sidecut"),
    h("span.soft.grow", status?.name !== "sidecut" && status?.name),
    h("span", status && moment(status.time)),
    h(
      "button",
      { onclick: switchZone, title },
      wall.utc ? "UTC" : `Local, ${zone.replace("GMT", "UTC")}`,
    ),
    h("span.soft", session.user && `${session.user} · ${session.role}`),
    h("button", { onclick: session.user ? logOut : logIn }, session.user ? "Log out" : "Log in"),
  );
}

function showMenu() {
  const [here, query] = place();
  const item = (name, wanted, ...label) => {
    const node = link(name, wanted, label);
    if (name === here && (name !== "plugin" || wanted.name === query.get("name")))
      node.setAttribute("aria-current", "page");
    return node;
  };
  const pages = [...PAGES].filter(([, [label]]) => label);
  const scans = new Map();
  for (const [name, plugin] of Object.entries(status?.plugins ?? {})) {
    const mark = plugin.quality && plugin.quality !== "good" && state(plugin.quality);
    scans.set(plugin.scan, [scans.get(plugin.scan), item("plugin", { name }, name, mark)]);
  }
  fill(
    part("menu"),
    status &&
      pages.map(([name, [label]]) =>
        item(name, {}, label, name === "labs" && held > 0 && state(`${held} held`, "warning")),
      ),
    [...scans].map(([scan, items]) => [h("h3", scan), items]),
  );
}

function show() {
  const found = warnings();
  fill(
    part("banners"),
    found.map(([level, text]) => h(`div.banner.${level}`, text)),
  );
  document.body.classList.toggle("stale", Date.now() - heard > STALE_AFTER);
  showBar();
  showMenu();
  if (status) page?.show?.();
}

function openPage() {
  for (const plot of document.querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
  const [name, query] = place();
  const [label, build] = PAGES.get(name) ?? PAGES.get("");
  const login = h("button.main", { onclick: logIn }, "Log in");
  page = status ? build(query, () => status) : { node: card("This console needs a login", login) };
  page.open = Boolean(status);
  document.title = `${label ?? query.get("name")} · ${status?.name ?? "sidecut"}`;
  part("page").replaceChildren(page.node);
  show();
  loadPage(true);
}

async function loadPage(force) {
  const mine = page;
  if (!mine?.open) return;
  mine.loadingSince ??= Date.now();
  try {
    const [labs] = await Promise.all([
      get("labs", { status: "held", limit: 999 }),
      mine.load?.(force),
    ]);
    [held, mine.trouble] = [labs.results.length, ""];
  } catch (error) {
    mine.trouble = error.message;
  }
  mine.loadingSince = undefined;
  show();
}

async function loadStatus() {
  try {
    Object.assign(session, await get("session", {}, 5));
    status = session.may_read ? await get("status", {}, 5) : null;
    heard = Date.now();
  } catch {
    return; // The page turns stale by itself.
  }
  if (page?.open !== Boolean(status)) openPage();
  else show();
}

async function followAddress() {
  const [name, query] = place();
  if (name === "login") {
    history.replaceState(null, "", "#/");
    await send("POST", "session", { code: query.get("code") }).catch((error) =>
      notice(sentence(error.message)),
    );
    await loadStatus();
  } else if (page) openPage();
}

/** Slow work is repeated less often, so that a year's trend on a wall does not load the agent's computer. */
async function repeat(work, every, patience) {
  for (;;) {
    const began = Date.now();
    await work().catch(reportError);
    await pause(Math.max(every, Math.min(patience * (Date.now() - began), 15000)));
  }
}

wall.utc = localStorage.getItem("utc") === "true";
await followAddress();
addEventListener("hashchange", followAddress);
addEventListener("changed", () => (loadStatus(), loadPage(true)));
document.addEventListener("visibilitychange", () => document.hidden || changed());
setInterval(() => Date.now() - heard > STALE_AFTER && show(), STATUS_EVERY);
repeat(loadStatus, STATUS_EVERY, 0);
repeat(
  async () => document.hidden || page?.loadingSince || loadPage(Boolean(page?.trouble)),
  LOAD_EVERY,
  4,
);

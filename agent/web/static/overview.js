// Links, scans, watchdogs and plugins at a glance.

import { get } from "./client.js";
import {
  card,
  duration,
  fill,
  h,
  link,
  measure,
  mode,
  state,
  table,
  trainingState,
  when,
} from "./dom.js";
import { eventTable } from "./logs.js";

const SHOWN_OUTPUTS = 2;

function plugins({ plugins }) {
  const rows = Object.entries(plugins).map(([name, plugin]) => {
    const moves = Object.entries(plugin.moves);
    const outputs = Object.entries(plugin.outputs).slice(0, plugin.estimates ? 1 : SHOWN_OUTPUTS);
    const shown = moves.length
      ? moves.map(([tag, move]) => [tag, move.readback, move.unit])
      : outputs.map(([output, it]) => [plugin.estimates ?? output, it.value, it.unit]);
    const refused = moves.filter(([, move]) => ![null, "written", "shadow"].includes(move.outcome));
    const reasons = [
      plugin.reason,
      ...refused.map(([tag, move]) => `${tag}: ${move.reason}`),
      plugin.mode === "shadow" && plugin.mode_reason,
      ...plugin.warnings,
    ];
    const word =
      plugin.quality === "good" && refused.length ? refused[0][1].outcome : plugin.quality;
    return [
      [link("plugin", { name }, name), " ", h("span.unit", plugin.type)],
      state(word),
      mode(plugin.mode),
      shown.map(([label, value, unit]) =>
        h("div.whole", h("span.soft", label), " ", measure(value, unit, 4)),
      ),
      plugin.model,
      [...new Set(reasons), trainingState(plugin.training)]
        .filter(Boolean)
        .map((it) => h("div", it)),
    ];
  });
  return card(
    "Plugins",
    null,
    table(["Plugin", "State", "Mode", "Now", "#Model", "*Reason"], rows),
  );
}

function scans({ scans }) {
  const rows = Object.entries(scans).map(([name, scan]) => {
    const { watchdog, late, fault } = scan;
    return [
      name,
      late
        ? state("late")
        : fault
          ? state("faulty", "fault")
          : scan.doubtful_inputs
            ? state("doubtful", "warning")
            : "good",
      watchdog ? state(watchdog.running && !late ? "running" : "stopped") : h("span.soft", "none"),
      duration(scan.period),
      duration(scan.duration),
      scan.skipped,
      when(scan.last_time),
      [...new Set([fault, watchdog?.reason, scan.doubtful_inputs])].filter(Boolean).join("; "),
    ];
  });
  const headings = ["Scan", "State", "Watchdog", "#Period", "#Took", "#Skipped", "Last", "*Reason"];
  return card("Scans", null, table(headings, rows, "No scan is running."));
}

function links({ links, historian, troubles }) {
  const rows = Object.entries(links).map(([name, it]) => [
    [name, " ", h("span.unit", "OPC UA")],
    state(it.connected ? "connected" : "down"),
    it.reason,
  ]);
  const notes = [
    historian.reason,
    !historian.ok &&
      historian.spooled_bytes &&
      `${Math.ceil(historian.spooled_bytes / 1000)} kB wait on disk`,
  ];
  const lost = historian.lost_rows > 0 && state(`${historian.lost_rows} rows lost`, "fault");
  rows.push([
    "historian",
    state(historian.ok ? "connected" : "down"),
    [lost, " ", notes.filter(Boolean).join("; ")],
  ]);
  for (const [job, trouble] of Object.entries(troubles)) {
    rows.push([job, state("trouble", "warning"), trouble]);
  }
  return card("Links", null, table(["Link", "State", "*Reason"], rows));
}

export function overviewPage(_, status) {
  const [present, recent] = [h("div.stack"), h("div")];
  return {
    node: h(
      "div.stack",
      h("h1", "Overview"),
      present,
      card("Latest events", link("events", {}, "All events"), recent),
    ),
    show: () => fill(present, plugins(status()), scans(status()), links(status())),
    load: async () => fill(recent, eventTable((await get("events", { limit: 8 })).events)),
  };
}

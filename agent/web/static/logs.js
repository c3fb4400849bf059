// Events and the audit of writes.

import { address, call, changed, get, latest } from "./client.js";
import { notice, sentence } from "./dialogs.js";
import { card, field, fill, h, measure, state, table, when } from "./dom.js";
import { wall } from "./plot.js";

export function eventTable(events) {
  const rows = events.map((it) => [
    when(it.time),
    state(it.severity),
    h("span.whole", it.source),
    it.message,
    it.user,
  ]);
  return h(
    "div.wordy",
    table(["Time", "Severity", "Source", "*Message", "User"], rows, "No events."),
  );
}

/** A write is audited as unknown before it leaves. That is a fault only if it stays so. */
function underWay(write, { plugins, scans }) {
  const scan = scans[plugins[write.plugin]?.scan];
  if (!scan || write.outcome !== "unknown" || write.reason !== "no answer yet") return false;
  // A row from before the agent's start will never get its answer.
  const sinceStart = (scan.scans + scan.skipped - 1) * scan.period + 0.002;
  return scan.last_time - write.time <= Math.min(sinceStart, Math.max(20 * scan.period, 10));
}

export function writeTable(writes, status) {
  const rows = writes.map((it) => {
    const unit = status.plugins[it.plugin]?.written_units[it.tag];
    const values = [measure(it.requested, unit), measure(it.written, unit)];
    return [
      when(it.time),
      it.tag,
      it.plugin,
      ...values,
      ...(underWay(it, status) ? ["sent", ""] : [state(it.outcome), it.reason]),
    ];
  });
  return table(
    ["Time", "Tag", "Plugin", "#Requested", "#Written", "Outcome", "*Reason"],
    rows,
    "No writes.",
  );
}

const choice = (options) =>
  h(
    "select",
    h("option", { value: "" }, "all"),
    options.map((it) => h("option", { value: it }, it)),
  );

/** `filters` maps the API's parameters to [label, input]. */
function logPage(title, path, query, filters, draw) {
  const times = { start: "From", end: "To" };
  for (const [name, label] of Object.entries(times))
    filters[name] = [label, h("input", { type: "datetime-local" })];
  const inputs = Object.entries(filters).map(([name, [, input]]) => [name, input]);
  const wanted = () =>
    Object.fromEntries(
      inputs.map(([name, { value }]) => [name, value && name in times ? wall.time(value) : value]),
    );
  let limit = 100;
  const list = h("div");
  const older = h(
    "button",
    { hidden: true, onclick: () => ((limit *= 4), changed()) },
    "Show older",
  );
  const rest = h("p.empty", { hidden: true }, "There are older ones; set “To”, or export them.");
  for (const [name, input] of inputs) {
    input.value = query.get(name) ?? "";
    input.onchange = () => {
      const given = inputs.map(([key, { value }]) => [key, value]).filter(([, value]) => value);
      history.replaceState(null, "", `#/${path}?${new URLSearchParams(given)}`);
      limit = 100;
      changed();
    };
  }
  const save = async (format) => {
    try {
      const file = await (await call(address(path, { ...wanted(), format }), {}, 300)).blob();
      const href = URL.createObjectURL(file);
      h("a", { href, download: `${path}.${format}` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
    } catch (error) {
      notice(sentence(error.message));
    }
  };
  const exports = [
    ["csv", "Export CSV"],
    ["xlsx", "Export Excel"],
  ].map(([format, label]) => h("button", { onclick: () => save(format) }, label));
  const labelled = Object.values(filters).map(([label, input]) => field(label, input));
  const fields = h("div.card.row.fields", labelled.slice(0, -2), h("div.row", labelled.slice(-2)));
  return {
    node: h("div.stack", h("h1", title), fields, card("Newest first", exports, list, older, rest)),
    load: latest(
      () => get(path, { ...wanted(), limit }),
      (answer) => {
        fill(list, draw(answer[path]));
        older.hidden = !answer.more || limit > 1000;
        rest.hidden = !answer.more || limit <= 1000;
      },
    ),
  };
}

export function eventsPage(query) {
  const filters = {
    severity: ["Severity", choice(["info", "warning", "error"])],
    source: ["Source", h("input", { size: 14, type: "search", placeholder: "whole name" })],
    text: ["Message holds", h("input", { size: 18, type: "search" })],
  };
  return logPage("Events", "events", query, filters, eventTable);
}

export function writesPage(query, status) {
  const writers = Object.entries(status().plugins).map(([name, it]) => [
    name,
    Object.keys(it.written_units),
  ]);
  const filters = {
    tag: ["Tag", choice([...new Set(writers.flatMap(([, tags]) => tags))])],
    plugin: ["Plugin", choice(writers.filter(([, tags]) => tags.length).map(([name]) => name))],
    outcome: ["Outcome", choice(["written", "shadow", "blocked", "failed", "unknown"])],
  };
  return logPage("Writes", "writes", query, filters, (writes) => writeTable(writes, status()));
}

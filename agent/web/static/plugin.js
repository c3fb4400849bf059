// One plugin: a soft sensor, a controller, or any other with its outputs.

import { Chart, spanFor } from "./chart.js";
import { get } from "./client.js";
import { controllerParts, modeButton } from "./controller.js";
import { card, fill, h, link, measure, mode, state, table } from "./dom.js";
import { eventTable } from "./logs.js";
import { modelParts } from "./models.js";
import { line, PENS } from "./plot.js";
import { sensorParts } from "./sensor.js";

const MOST_STRIPS = 8;

function outputParts({ name, plugin, status, period }) {
  const outputs = () => Object.keys(plugin().outputs).slice(0, MOST_STRIPS);
  // An output that is named after an input is its estimate, and is drawn over it.
  const measured = (output) => (plugin().inputs.includes(output) ? [output] : []);
  const chart = new Chart({
    now: () => status().time,
    span: spanFor(120 * period),
    tags: () => outputs().flatMap((output) => [`${name}.${output}`, ...measured(output)]),
    height: (count) => Math.max(110, 300 / count),
    panels: (series) =>
      outputs()
        .filter((output) => series.has(`${name}.${output}`))
        .map((output) => ({
          unit: plugin().outputs[output].unit,
          traces: [
            ...measured(output).map((tag) => line(tag, series.get(tag), "#a9b0b8", { width: 1 })),
            line(`${name}.${output}`, series.get(`${name}.${output}`), PENS[0]),
          ],
        })),
  });
  const values = h("div");
  const row = ([output, it]) => [
    link("trends", { tag: `${name}.${output}` }, output),
    measure(it.value, it.unit),
    state(it.quality),
  ];
  return {
    nodes: [card("Trend", chart.tools, chart.node), card("Outputs", null, values)],
    show: () =>
      fill(
        values,
        table(["Output", "#Value", "*Quality"], Object.entries(plugin().outputs).map(row)),
      ),
    load: (force) => chart.load(force),
  };
}

export function pluginPage(query, status) {
  const name = query.get("name");
  const exists = () => Object.hasOwn(status().plugins, name);
  const missing = () => h("p.empty", `There is no plugin named ${name}.`);
  if (!exists()) return { node: missing() };
  const plugin = () => status().plugins[name];
  const context = { name, plugin, status, period: plugin().period };
  const controls = Object.keys(plugin().moves).length > 0;
  const models = plugin().trainable ? modelParts(context) : null;
  const main = (controls ? controllerParts : plugin().estimates ? sensorParts : outputParts)(
    context,
    models,
  );
  const [head, events] = [h("div"), h("div")];
  const node = h(
    "div.stack",
    head,
    main.nodes,
    !main.placesFindings && models?.findings,
    models?.versions,
    card("Events", link("events", { source: name }, "All of them"), events),
  );
  return {
    node,
    show() {
      if (!exists()) return node.replaceChildren(missing());
      const it = plugin();
      const about = h("span.soft.grow", `${it.type} in scan ${it.scan}`);
      const inputs = link(
        "trends",
        it.inputs.slice(0, 12).map((tag) => ["tag", tag]),
        "Trend of its inputs",
      );
      const tools = [it.inputs.length > 0 && inputs, controls && modeButton(name, it)];
      const watchdog = status().scans[it.scan]?.watchdog;
      fill(
        head,
        h(
          "div.row.wide",
          h("h1", name),
          mode(it.mode),
          it.quality && state(it.quality),
          about,
          tools,
        ),
        it.reason && h("p", it.reason),
        it.mode_reason && h("p", `Mode: ${it.mode_reason}`),
        it.warnings.map((text) => h("p", state("warning", "warning"), " ", text)),
        watchdog?.running === false &&
          h("p", state("watchdog stopped", "fault"), " ", watchdog.reason),
      );
      main.show();
      models?.show();
    },
    async load(force) {
      if (!exists()) return;
      const recent = get("events", { source: name, limit: 6 }).then((answer) =>
        fill(events, eventTable(answer.events)),
      );
      await Promise.all([recent, main.load(force), models?.load()]);
    },
  };
}

// A soft sensor: its estimate against the lab.

import { Chart, loadPlotly, spanFor } from "./chart.js";
import { get, latest } from "./client.js";
import {
  card,
  duration,
  figure,
  fill,
  h,
  link,
  measure,
  number,
  trainingState,
  unitOf,
} from "./dom.js";
import { labForm, labTable, reading } from "./labs.js";
import { AMBER, band, drawParity, GREY, INK, line, marks, PENS } from "./plot.js";

const SCORED = 100;
const LISTED = 8;
const LOOKS = [
  ["accepted", "lab", INK, "circle"],
  ["held", "held", AMBER, "x"],
  ["rejected", "rejected", GREY, "circle-open"],
];

export function sensorParts({ name, plugin, status, period }, models) {
  const property = plugin().estimates;
  const unit = status().labs[property].unit;
  const [value, low, high] = ["value", "low", "high"].map((output) => `${name}.${output}`);
  const [figures, list, held, parity, noParity] = [
    h("div.figures"),
    h("div"),
    h("div"),
    h("div.plot"),
    h("p.empty"),
  ];
  let [results, drawn] = [[], ""];

  const chart = new Chart({
    now: () => status().time,
    span: spanFor(1000 * period),
    tags: () => [value, low, high],
    extra: ([start]) => get("labs", { property, start, limit: 10000 }),
    height: () => 250,
    panels(series, [, end], labs) {
      const points = LOOKS.map(([wanted, label, color, symbol]) => {
        const chosen = labs.results.filter((it) => it.status === wanted && it.sampled_at <= end);
        const series = {
          times: chosen.map((it) => it.sampled_at),
          values: chosen.map((it) => it.value),
        };
        return {
          ...marks(label, series, color, symbol),
          visible: wanted !== "rejected" || "legendonly",
        };
      });
      const traces = [
        band("interval", series.get(low), series.get(high)),
        line("estimate", series.get(value), PENS[0]),
      ];
      return [{ unit, traces: [...traces, ...points] }];
    },
  });
  const paired = () =>
    results.filter((it) => it.status === "accepted" && it.estimate !== null && !it.censored);

  function show() {
    const { outputs, model, training } = plugin();
    const last = results.find((it) => it.status === "accepted");
    const errors = paired().map((it) => it.estimate - it.value);
    const mean = (numbers) => numbers.reduce((sum, it) => sum + it, 0) / numbers.length;
    const rmse = errors.length ? Math.sqrt(mean(errors.map((it) => it * it))) : null;
    const interval =
      outputs.low?.value != null &&
      `interval ${number(outputs.low.value, 4)} to ${number(outputs.high?.value, 4)}`;
    const count = `${errors.length} result${errors.length === 1 ? "" : "s"}`;
    fill(
      figures,
      figure(`Estimate of ${property}`, measure(outputs.value?.value, unit, 4), interval),
      figure(
        "Last lab result",
        last ? [reading(last), unitOf(unit)] : "–",
        last && `sampled ${duration(status().time - last.sampled_at)} ago`,
      ),
      figure(
        "RMSE against the lab",
        measure(rmse, unit, 3),
        errors.length ? `bias ${number(mean(errors), 2)}, ${count}` : "no results to compare yet",
      ),
      figure(
        "Model in use",
        model === null ? "–" : `version ${model}`,
        trainingState(training) || (models?.pinned() && "pinned"),
      ),
    );
  }

  const loadResults = latest(
    () =>
      Promise.all([
        get("labs", { property, plugin: name, limit: SCORED }),
        get("labs", { property, plugin: name, status: "held" }),
      ]),
    async ([recent, waiting]) => {
      results = recent.results;
      const rows = (some) => labTable(some, status().labs, false);
      fill(list, rows(results.slice(0, LISTED)));
      fill(
        held,
        waiting.results.length > 0 &&
          card("Held for a person to judge", null, h("div.scroll.short", rows(waiting.results))),
      );
      show();
      // A blunder among the held results would squeeze all the others into a corner.
      const [labs, estimates] = [paired().map((it) => it.value), paired().map((it) => it.estimate)];
      const groups = [{ name: "accepted results", labs, estimates, color: PENS[0] }];
      parity.hidden = !labs.length;
      noParity.textContent = parity.hidden
        ? "No result has been sampled yet while this plugin gave an estimate."
        : "";
      await loadPlotly();
      if (parity.hidden || !parity.isConnected || drawn === JSON.stringify(groups)) return;
      drawn = JSON.stringify(groups);
      await drawParity(parity, groups, unit, 340);
    },
  );

  return {
    placesFindings: true,
    nodes: [
      figures,
      held,
      card("Estimate and lab results", chart.tools, chart.node),
      h(
        "div.columns",
        card(
          "Parity",
          h("span.soft", "each estimate before its result was known"),
          parity,
          noParity,
        ),
        models?.findings,
      ),
      card("Lab results", link("labs", {}, "All of them"), labForm(status, [property]), list),
    ],
    show,
    load: (force) => Promise.all([chart.load(force), loadResults()]),
  };
}

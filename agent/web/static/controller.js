// A controller: setpoints, predictions, moves and limits.

import { Chart, spanFor } from "./chart.js";
import { get, pluginPath, send } from "./client.js";
import { ask, button, notice } from "./dialogs.js";
import { card, field, fill, h, link, measure, number, state } from "./dom.js";
import { writeTable } from "./logs.js";
import { GREY, INK, line, PENS } from "./plot.js";

const AT_LIMIT = {
  "-1": "at the lower limit",
  1: "at the upper limit",
  "-2": "at the largest move",
  2: "at the largest move",
};
// The API's limit on the tags of one trend.
const MOST_SERIES = 32;

export function modeButton(name, plugin) {
  const moves = Object.entries(plugin.moves);
  const tags = moves.map(([tag]) => tag).join(", ");
  const proposals = moves.map(([tag, { readback, unit }]) =>
    h(
      "p",
      `${tag} is at `,
      measure(readback, unit),
      "; the controller proposes ",
      measure(plugin.outputs[tag]?.value, unit),
      ".",
    ),
  );
  const switchTo = (mode, verb, title, ...text) =>
    button("operator", verb, () =>
      ask(title, h("div", text), verb, async () => {
        const { remark = "" } = await send("PUT", pluginPath(name, "mode"), { mode });
        notice(`The mode of ${name} is now ${mode}. ${remark}`.trim());
      }),
    );
  // A standby does not know the mode, so it offers both.
  return [
    plugin.mode !== "shadow" &&
      switchTo(
        "shadow",
        "Put in shadow",
        `Put ${name} in shadow?`,
        h("p", `It goes on computing, and stops writing ${tags}. The DCS keeps the last value.`),
      ),
    plugin.mode !== "active" &&
      switchTo(
        "active",
        "Make active",
        `Make ${name} active?`,
        h("p", `It starts writing ${tags} to the plant.`),
        proposals,
      ),
  ];
}

function editLimits(tag, move) {
  const [lowest, highest] = move.widest;
  const [min, max] = [move.min ?? lowest, move.max ?? highest].map((value) =>
    h("input", { type: "number", step: "any", required: true, min: lowest, max: highest, value }),
  );
  const force = h("input", { type: "checkbox" });
  const insist = h(
    "label.inline",
    { hidden: true },
    force,
    "Set them all the same, and stop the moves",
  );
  min.oninput = max.oninput = () => ((insist.hidden = true), (force.checked = false));
  const widen = () => (([min.value, max.value] = move.widest), min.oninput());
  const unit = move.unit && ` (${move.unit})`;
  const content = [
    h(
      "p",
      `agent.toml allows ${number(lowest, 8)} to `,
      measure(highest, move.unit, 8),
      ". The tag is at ",
      measure(move.readback, move.unit),
      ".",
    ),
    h(
      "div.row.fields",
      field(`Lowest${unit}`, min),
      field(`Highest${unit}`, max),
      h("button", { type: "button", onclick: widen }, "Widest"),
    ),
    insist,
  ];
  return ask(`Limits of ${tag}`, content, "Set limits", async () => {
    try {
      await send("PUT", "limits", {
        tag,
        min: min.valueAsNumber,
        max: max.valueAsNumber,
        force: force.checked,
      });
    } catch (error) {
      insist.hidden = error.status !== 409;
      throw error;
    }
  });
}

function moveCard(tag, move, outputs) {
  const [lowest, highest] = move.widest;
  const [min, max, unit] = [move.min ?? lowest, move.max ?? highest, move.unit];
  const share = (value) =>
    Math.min(Math.max((100 * (value - lowest)) / (highest - lowest), 0), 100);
  const gauge = h(
    "div.gauge",
    { title: "The hatched part is cut off by narrowed limits" },
    h("span", { style: { left: `${share(min)}%`, right: `${100 - share(max)}%` } }),
    move.readback !== null && h("span.needle", { style: { left: `${share(move.readback)}%` } }),
  );
  const limit = AT_LIMIT[outputs[`${tag}_limit`]?.value];
  const narrowed = (min > lowest || max < highest) && h("span.soft", ", narrowed");
  const facts = [
    [
      "Proposal",
      [
        measure(outputs[tag]?.value, unit),
        " ",
        limit && state(limit, limit.includes("move") ? "" : "warning"),
      ],
    ],
    ["Last write", [state(move.outcome), " ", move.reason]],
    [
      "Limits",
      move.min === null ? "–" : [`${number(min, 8)} to `, measure(max, unit, 8), narrowed],
    ],
    ["Largest move", move.max_move === null ? "–" : [measure(move.max_move, unit), " a scan"]],
  ];
  return card(
    `Moves ${tag}`,
    button("engineer", "Change limits", () => editLimits(tag, move)),
    h("div.figure", h("div.value", measure(move.readback, unit))),
    gauge,
    h("div.row.soft", h("span.grow", number(lowest, 8)), number(highest, 8)),
    h(
      "dl",
      facts.map(([term, text]) => [h("dt", term), h("dd", text)]),
    ),
  );
}

export function controllerParts({ name, plugin, status, period }) {
  const controlled = () => plugin().inputs.filter((tag) => `${tag}_setpoint` in plugin().outputs);
  const targets = () => controlled().flatMap((cv) => [cv, `${name}.${cv}_setpoint`]);
  const moves = () => Object.entries(plugin().moves);
  /** The outputs <cv>_ahead_<k>, as [k, value]. */
  const ahead = (cv, { outputs } = plugin()) =>
    Object.entries(outputs)
      .filter(([output]) => output.startsWith(`${cv}_ahead_`))
      .map(([output, it]) => [Number(output.slice(`${cv}_ahead_`.length)), it.value])
      .filter(([scans]) => scans > 0)
      .sort(([a], [b]) => a - b);
  const [cards, writes] = [h("div.columns.narrow"), h("div")];
  const newest = new Map();

  const chart = new Chart({
    now: () => status().time,
    span: spanFor(120 * period),
    ahead: () =>
      period * Math.max(0, ...controlled().flatMap((cv) => ahead(cv).map(([scans]) => scans))),
    height: (count) => (count > 2 ? 140 : 170),
    tags: () =>
      [
        ...targets(),
        ...moves().flatMap(([tag, move]) => [move.readback_tag, `${name}.${tag}`]),
      ].slice(0, MOST_SERIES),
    // The prediction must be from the moment at which the trend ends.
    extra: status,
    panels(series, range, then) {
      const of = (tag) => series.get(tag) ?? { times: [], values: [] };
      const scanned = then.scans[plugin().scan]?.last_time;
      const live = chart.end === null && scanned;
      const above = controlled().map((cv) => {
        const future = ahead(cv, then.plugins[name]);
        const [times, values] = [
          future.map(([k]) => scanned + k * period),
          future.map(([, it]) => it),
        ];
        const prediction = line("prediction", { times, values }, PENS[2], {
          dash: "dot",
          width: 2,
        });
        const setpoint = line("setpoint", of(`${name}.${cv}_setpoint`), INK, {
          dash: "dash",
          width: 1,
          shape: "hv",
        });
        const shown =
          live && times.length
            ? [{ ...prediction, mode: "lines+markers", marker: { size: 4 } }]
            : [];
        return { unit: of(cv).unit, traces: [line(cv, of(cv), PENS[0]), setpoint, ...shown] };
      });
      const below = moves().map(([tag, move]) => {
        const values = [move.readback_tag, `${name}.${tag}`]
          .flatMap((it) => of(it).values)
          .filter((it) => it !== null);
        const reach = Math.max(...values) - Math.min(...values);
        // A limit far from the moves would flatten them.
        const near = [move.min, move.max].filter(
          (limit) => limit !== null && values.some((it) => Math.abs(it - limit) <= reach),
        );
        const limits = {
          times: near.flatMap(() => [...range, range[1]]),
          values: near.flatMap((it) => [it, it, null]),
        };
        const traces = [
          line("proposal", of(`${name}.${tag}`), GREY, { shape: "hv", width: 1 }),
          line(tag, of(move.readback_tag), PENS[0], { shape: "vh" }),
          line("present limits", limits, INK, { dash: "dot", width: 1 }),
        ];
        return { unit: move.unit, traces };
      });
      return [...above, ...below];
    },
  });

  function targetCard(cv) {
    const last = (tag) =>
      (plugin().quality && status().historian.ok ? newest.get(tag)?.values.at(-1) : null) ?? null;
    const [present, value, unit] = [last(cv), last(`${name}.${cv}_setpoint`), newest.get(cv)?.unit];
    const [scans, predicted] = ahead(cv).at(-1) ?? [];
    const facts = [
      ["Setpoint", measure(value, unit)],
      ["Deviation", measure(present !== null && value !== null ? present - value : null, unit, 3)],
      ...(scans ? [[`In ${scans} scans`, measure(predicted, unit)]] : []),
    ];
    const list = h(
      "dl",
      facts.map(([term, text]) => [h("dt", term), h("dd", text)]),
    );
    return card(
      `Controls ${cv}`,
      null,
      h("div.figure", h("div.value", measure(present, unit))),
      list,
    );
  }

  const show = () =>
    fill(
      cards,
      controlled().map(targetCard),
      moves().map(([tag, move]) => moveCard(tag, move, plugin().outputs)),
    );
  const loadWrites = async () =>
    fill(writes, writeTable((await get("writes", { plugin: name, limit: 6 })).writes, status()));
  /** The status holds outputs only, and the chart may be thinned or show the past. */
  async function loadNewest() {
    const wanted = {
      tag: targets().slice(0, MOST_SERIES),
      start: status().time - Math.max(20 * period, 10),
    };
    if (wanted.tag.length)
      for (const it of (await get("trend", wanted)).series) newest.set(it.tag, it);
    show();
  }
  return {
    nodes: [
      cards,
      card("Trend", chart.tools, chart.node),
      card("Latest writes", link("writes", { plugin: name }, "All of them"), writes),
    ],
    show,
    load: (force) => Promise.all([chart.load(force), loadNewest(), loadWrites()]),
  };
}

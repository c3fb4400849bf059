// Draws the report's plots. It follows the console's plot.js in one script.

const BINS = 900;
const data = JSON.parse(document.getElementById("data").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer;
const times = new Float64Array(bytes(data.times));
const whole = [times[0], Math.max(times.at(-1), times[0] + 1)];
const columns = new Map();

/** The lowest, the highest and the first missing value in each bin of the range. */
function thinned(packed, [start, end]) {
  if (!columns.has(packed)) columns.set(packed, new Float32Array(bytes(packed)));
  const values = columns.get(packed);
  const width = (end - start) / BINS;
  const kept = [];
  let i = Math.max(
    times.findLastIndex((time) => time < start),
    0,
  );
  while (i < times.length && !(times[i - 1] > end)) {
    const edge = Math.max(times[i] < start ? start : times[i] + width, times[i] + 1e-4);
    let low, high, gap;
    for (; times[i] < edge; i++) {
      if (!Number.isFinite(values[i])) gap ??= i;
      else {
        if (!(values[i] >= values[low])) low = i;
        if (!(values[i] <= values[high])) high = i;
      }
    }
    kept.push(...[...new Set([low, high, gap])].filter((k) => k >= 0).sort((a, b) => a - b));
  }
  const series = { times: [], values: [] };
  kept.forEach((k) => {
    // Where the history has no rows for a long while, the pen is lifted too.
    const pause = times[k] - series.times.at(-1);
    if (pause > 5 * Math.max(width, usualPause))
      (series.times.push(times[k]), series.values.push(null));
    series.times.push(times[k]);
    series.values.push(Number.isFinite(values[k]) ? values[k] : null);
  });
  return series;
}

const pauses = times.map((time, i) => (i > 1 ? time - times[i - 2] : 0)).sort();
const usualPause = pauses[pauses.length >> 1];
const pen = (estimate, index) =>
  estimate.baseline
    ? estimate.name.startsWith("hold")
      ? GREY
      : "#a3977f"
    : PENS[index ? 2 + ((index - 1) % 5) : 0];

const STRIPS = {
  trend({ lab }, range) {
    const { unit, estimates, results, held } = data.labs[lab];
    const sides = estimates.find((estimate) => estimate.band.length);
    const lines = estimates.map((estimate, index) =>
      line(estimate.name, thinned(estimate.values, range), pen(estimate, index), {
        width: estimate.baseline ? 1 : 1.5,
      }),
    );
    const traces = [
      ...(sides
        ? [band(`interval of ${sides.name}`, ...sides.band.map((side) => thinned(side, range)))]
        : []),
      ...lines.reverse(),
      marks("lab", results, INK),
      marks("lab, held", held, AMBER, "x"),
    ];
    return [{ unit, traces, weight: 2 }];
  },
  residuals({ lab }) {
    const { unit, estimates, results } = data.labs[lab];
    const traces = estimates.map((estimate, index) => {
      const values = estimate.at_results.map((v, k) => (v === null ? null : v - results.values[k]));
      const visible = estimate.baseline ? "legendonly" : true;
      return {
        ...marks(estimate.name, { times: results.times, values }, pen(estimate, index)),
        visible,
      };
    });
    const zero = line("", { times: whole, values: [0, 0] }, GREY, { width: 1 });
    return [
      { unit, weight: 1.9, traces: [{ ...zero, showlegend: false, hoverinfo: "skip" }, ...traces] },
    ];
  },
  outputs({ plugin, part }, range) {
    return data.outputs[plugin][part].map(({ unit, lines }) => ({
      unit,
      traces: lines.map(({ name, values }, index) =>
        line(name, thinned(values, range), index < lines.length - 1 ? "#a9b0b8" : PENS[0]),
      ),
    }));
  },
};

async function draw(node) {
  if (node.dataset.kind === "parity") {
    const { unit, estimates, results } = data.labs[node.dataset.lab];
    const groups = estimates.map((estimate, index) => ({
      name: estimate.name,
      labs: results.values,
      estimates: estimate.at_results,
      color: pen(estimate, index),
      visible: estimate.baseline ? "legendonly" : true,
    }));
    return drawParity(node, groups, unit, 380);
  }
  const show = (range) =>
    drawStrips(node, STRIPS[node.dataset.kind](node.dataset, range), range, 160);
  await show(whole);
  onZoom(node, (range) => show(range ?? whole));
}

// One by one, so that the page can be read and scrolled meanwhile.
for (const node of document.querySelectorAll(".plot")) {
  await draw(node);
  await new Promise((resolve) => setTimeout(resolve));
}
document.body.dataset.drawn = "all";

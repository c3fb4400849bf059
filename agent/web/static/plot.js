// Plotly figures in one style, for the console and for the replay report.
// A series is { times, values }: seconds since 1970, and numbers with null for a gap.

// Amber and red are kept for what is abnormal, so no pen has them.
export const PENS = ["#24557f", "#30353b", "#4c8c8a", "#7d6fa3", "#7b838c", "#6c9bd1", "#66804d"];
export const INK = "#1d2227";
export const GREY = "#7b838c";
export const AMBER = "#c27400";
const GRID = "#e3e6e9";
const AXIS = { gridcolor: GRID, linecolor: "#b9bfc6", zeroline: false, automargin: true };
const OPTIONS = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };

/** Text that Plotly shows as it is. It reads some HTML in labels, and %{...} in templates. */
export const plain = (text) => String(text).replace(/[&<>%$]/g, (c) => `&#${c.charCodeAt(0)};`);

/** Plotly knows no time zones, so it is given what a clock on the wall would show. */
export const wall = {
  utc: true,
  text(time) {
    const shift = this.utc ? 0 : new Date(time * 1000).getTimezoneOffset() * 60;
    return new Date((time - shift) * 1000).toISOString().slice(0, -1).replace("T", " ");
  },
  time(text) {
    const [day, hour = "00"] = text.split(/[ T]/);
    const full = hour.length === 2 ? `${hour}:00` : hour;
    return Date.parse(`${day}T${full}${this.utc ? "Z" : ""}`) / 1000;
  },
};

function trace(name, { times, values }) {
  return { name: plain(name), x: times.map((time) => wall.text(time)), y: values };
}

export function line(name, series, color, style = {}) {
  const { values } = series;
  // A reading between two gaps has no line to be seen by.
  const alone = values.map((v, i) => v !== null && values[i - 1] == null && values[i + 1] == null);
  return {
    ...trace(name, series),
    mode: alone.includes(true) ? "lines+markers" : "lines",
    marker: { size: alone.map((it) => (it ? 4 : 0)), color, line: { width: 0 }, opacity: 1 },
    line: { color, width: 1.5, ...style },
  };
}

export function marks(name, series, color, symbol = "circle") {
  const size = series.times.length > 150 ? 5 : 8;
  return { ...trace(name, series), mode: "markers", marker: { color, symbol, size } };
}

/** The area between two series, as one outline for each stretch without a gap. */
export function band(name, low, high) {
  const outline = { times: [], values: [] };
  const push = (side, i) => (
    outline.times.push(side.times[i]),
    outline.values.push(side.values[i])
  );
  let upper = 0;
  let open = false;
  for (let i = 0; i <= low.times.length; i++) {
    if (low.values[i] != null) {
      push(low, i);
      open = true;
      continue;
    }
    const first = upper;
    while (upper < high.times.length && high.times[upper] < (low.times[i] ?? Infinity)) upper++;
    if (!open) continue;
    for (let k = upper - 1; k >= first; k--) if (high.values[k] !== null) push(high, k);
    outline.times.push(outline.times.at(-1));
    outline.values.push(null);
    open = false;
  }
  const look = { fill: "toself", fillcolor: "rgba(36,85,127,0.14)", line: { width: 0 } };
  return { ...trace(name, outline), ...look, mode: "lines", hoverinfo: "skip" };
}

function base(height) {
  return {
    height,
    margin: { l: 60, r: 14, t: 6, b: 40 },
    font: {
      family: "'Segoe UI', Roboto, 'Liberation Sans', Arial, sans-serif",
      size: 12,
      color: "#454c54",
    },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "#fff",
    hoverlabel: { namelength: -1, bgcolor: "#fff" },
    showlegend: true,
  };
}

/** Draws panels of { unit, traces, weight } above each other, on one time axis. */
export function drawStrips(node, panels, [start, end], stripHeight = 200) {
  const LEGEND = 30;
  const heights = panels.map((panel) => stripHeight * (panel.weight ?? 1) + LEGEND);
  const total = heights.reduce((sum, height) => sum + height, 0) - LEGEND;
  const range = [wall.text(start), wall.text(end)];
  const layout = { ...base(total + LEGEND + 44), hovermode: "x unified", legend: {} };
  layout.margin.t = LEGEND;
  layout.xaxis = { ...AXIS, type: "date", range, hoverformat: "%Y-%m-%d %H:%M:%S" };
  let top = total;
  const traces = panels.flatMap((panel, index) => {
    const n = index ? index + 1 : "";
    const domain = [Math.max(top - heights[index] + LEGEND, 0) / total, top / total];
    top -= heights[index];
    const title = { text: plain(panel.unit ?? ""), standoff: 8 };
    layout[`yaxis${n}`] = { ...AXIS, domain, title, fixedrange: true, hoverformat: ".5~g" };
    layout[`yaxis${n}`].exponentformat = "none";
    layout[`legend${n}`] = { orientation: "h", x: 0, y: domain[1], yanchor: "bottom" };
    // What the user has hidden by a click on the legend stays hidden when new data come.
    layout[`legend${n}`].uirevision = layout.legend.uirevision = "kept";
    layout.xaxis.anchor = `y${n}`;
    return panel.traces.map((it) => ({ ...it, yaxis: `y${n}`, legend: `legend${n}` }));
  });
  node.style.height = `${layout.height}px`;
  return Plotly.react(node, traces, layout, OPTIONS);
}

/** Calls back with [start, end] after a drag along the time axis, and with null on a double click. */
export function onZoom(node, callback) {
  node.on("plotly_doubleclick", () => callback(null));
  node.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change || "xaxis.range[1]" in change)) return;
    callback(node.layout.xaxis.range.map((text) => wall.time(text)));
  });
}

/** Estimates against lab results. A group is { name, labs, estimates, color, visible }. */
export function drawParity(node, groups, unit, height = 320) {
  const all = groups
    .flatMap((group) => [...group.labs, ...group.estimates])
    .filter((v) => v !== null);
  const low = all.reduce((a, b) => Math.min(a, b), all[0] ?? 0);
  const high = all.reduce((a, b) => Math.max(a, b), all[0] ?? 1);
  const margin = 0.06 * (high - low) || 1;
  const range = [low - margin, high + margin];
  const axis = (name) => {
    const title = { text: plain(unit ? `${name} (${unit})` : name), standoff: 8 };
    return { ...AXIS, title, range: [...range], fixedrange: true };
  };
  const diagonal = { x: range, y: range, mode: "lines", line: { color: GREY, width: 1 } };
  const traces = groups.map(({ name, labs, estimates, color, visible }) => ({
    name: plain(name),
    x: labs,
    y: estimates,
    visible,
    mode: "markers",
    marker: { color, size: labs.length > 150 ? 5 : 7, opacity: 0.8 },
    hovertemplate: "lab %{x:.5~g}, estimate %{y:.5~g}",
  }));
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
  const layout = { ...base(height), xaxis: axis("lab"), yaxis: axis("estimate"), legend };
  node.style.height = `${height}px`;
  const data = [{ ...diagonal, showlegend: false, hoverinfo: "skip" }, ...traces];
  return Plotly.react(node, data, layout, OPTIONS);
}

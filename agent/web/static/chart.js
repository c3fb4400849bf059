// A trend that follows the present, or shows the stretch that the user has chosen.

import { get, latest } from "./client.js";
import { fill, h } from "./dom.js";
import { drawStrips, onZoom } from "./plot.js";

const SPANS = {
  "15 min": 900,
  "1 h": 3600,
  "8 h": 28800,
  "1 d": 86400,
  "7 d": 604800,
  "30 d": 2592000,
  "1 y": 31536000,
};
let plotly;

/** Plotly is large, so pages without a plot do not wait for it. */
export function loadPlotly() {
  plotly ??= new Promise((onload, reject) => {
    const onerror = () => ((plotly = null), reject(new Error("the plotting script did not load")));
    document.head.append(h("script", { src: "static/plotly.js", onload, onerror }));
  });
  return plotly;
}

/** The shortest span that holds this many seconds. */
export const spanFor = (seconds) =>
  Object.values(SPANS).find((span) => span >= seconds) ?? SPANS["1 y"];

export class Chart {
  /**
   * `tags()` names the series to fetch. `panels(series, range, extra)` makes what `drawStrips` takes,
   * where `extra` is what the option of that name fetched. `ahead()` is the seconds of future to show.
   */
  constructor({ now, tags, panels, span, end = null, extra, ahead, height, onMove }) {
    Object.assign(this, { now, span, end, onMove });
    this.tools = h("div.row");
    this.node = h("div.plot");
    const fetchAll = async () => {
      const [range, tag] = [this.range, tags()];
      const points = Math.min(Math.round(1.5 * (this.node.clientWidth || 1000)), 4000);
      const trend = tag.length
        ? get("trend", { tag, start: range[0], end: range[1], points })
        : { series: [] };
      return [range, ...(await Promise.all([trend, extra?.(range), loadPlotly()]))];
    };
    this.redraw = latest(fetchAll, async ([range, trend, more]) => {
      if (!this.node.isConnected || this.dragging) return;
      const strips = panels(new Map(trend.series.map((it) => [it.tag, it])), range, more);
      this.node.hidden = !strips.length;
      if (!strips.length) return;
      const future =
        this.end === null ? Math.max(Math.min(ahead?.() ?? 0, this.span), this.span / 100) : 0;
      const fresh = !this.node.data;
      await drawStrips(this.node, strips, [range[0], range[1] + future], height?.(strips.length));
      if (fresh)
        onZoom(this.node, (zoom) => (zoom ? this.choose(...zoom) : this.move(this.before, null)));
    });
    this.node.addEventListener("pointerdown", () => {
      this.dragging = true;
      const done = () => (this.dragging = false);
      for (const kind of ["pointerup", "pointercancel"])
        addEventListener(kind, done, { once: true });
    });
    this.before = span;
    this.#showTools();
  }

  get range() {
    const end = this.end ?? this.now();
    return [Math.max(end - this.span, 0), end];
  }

  /** The past does not change, so only a chart that follows the present is fetched again. */
  async load(force) {
    if (force || this.end === null || !this.node.data) await this.redraw();
  }

  choose(start, end) {
    this.move(Math.max(end - start, 1), end);
  }

  move(span, end) {
    [this.span, this.end] = [span, end !== null && end < this.now() ? Math.max(end, span) : null];
    if (end === null) this.before = span;
    this.#showTools();
    this.onMove?.();
    dispatchEvent(new Event("changed"));
  }

  #showTools() {
    const tool = (label, onclick, more) => h("button", { type: "button", onclick, ...more }, label);
    const pressed = (is) => ({ "aria-pressed": String(is) });
    const shift = (by) => () => this.move(this.span, this.range[1] + by * this.span);
    const spans = Object.entries(SPANS).map(([label, span]) =>
      tool(label, () => this.move(span, this.end), pressed(span === this.span)),
    );
    fill(
      this.tools,
      h("div.joined", spans),
      h(
        "div.joined",
        tool("‹", shift(-0.5), { "aria-label": "Earlier" }),
        tool("›", shift(0.5), { "aria-label": "Later", disabled: this.end === null }),
        tool("Live", () => this.move(this.span, null), pressed(this.end === null)),
      ),
    );
  }
}

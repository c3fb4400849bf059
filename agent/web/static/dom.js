// Builds pages from nodes, never from HTML text, so that whatever users have named stays text.

import { wall } from "./plot.js";

/** h("td.number", { title: "…" }, "text", node, [more]). The properties can be left out. */
export function h(kind, ...rest) {
  const [tag, ...classes] = kind.split(".").filter(Boolean);
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  const properties = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(properties)) {
    if (name.startsWith("on")) node[name] = value;
    else if (name === "style") Object.assign(node.style, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...present(rest));
  return node;
}

const present = (children) =>
  children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");

/** Gives a node these children, keeping those in place so that a click or a selection survives. */
export function fill(node, ...children) {
  const fresh = h("div", children).childNodes;
  [...fresh].forEach((wanted, index) => {
    const old = node.childNodes[index];
    if (!old) node.append(wanted);
    else if (old.nodeName !== wanted.nodeName || differentButtons(old, wanted))
      old.replaceWith(wanted);
    else if (old.nodeType === Node.TEXT_NODE) old.data === wanted.data || (old.data = wanted.data);
    else {
      for (const name of old.getAttributeNames())
        wanted.hasAttribute(name) || old.removeAttribute(name);
      for (const { name, value } of wanted.attributes) {
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      }
      old.onclick = wanted.onclick;
      fill(old, [...wanted.childNodes]);
    }
  });
  const count = present(children).length;
  while (node.childNodes.length > count) node.lastChild.remove();
}

// A button must not turn into another one under the user's finger.
const differentButtons = (old, wanted) =>
  old.nodeName === "BUTTON" && old.textContent !== wanted.textContent;

export function number(value, digits = 5) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e12 || (size && size < 1e-4)) return value.toExponential(2);
  return String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));
}

/** A unit such as "0.1 mm" would run into the number before it. */
export const unitOf = (unit) =>
  unit && [" ", h("span.unit", /^\d[\d.,]*\s/.test(unit) ? `× ${unit}` : unit)];

export const measure = (value, unit, digits) =>
  h("span.whole", number(value, digits), value != null && unitOf(unit));

export const moment = (time, length = 19) =>
  time == null ? "–" : wall.text(time).slice(0, length);
export const when = (time, length) => h("span.whole", moment(time, length));

export function duration(seconds) {
  const units = [
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
    ["s", 1],
  ];
  const [unit, size] = units.find(([, size]) => seconds >= (size > 1 ? 2 * size : 1)) ?? [
    "ms",
    0.001,
  ];
  return `${Number((Math.max(seconds, 0) / size).toFixed(1))} ${unit}`;
}

const LEVELS = {
  warning: ["uncertain", "held", "blocked", "warning", "pinned"],
  fault: ["bad", "failed", "unknown", "error", "stopped", "down", "late"],
};

/** A word for a state, coloured only if that is abnormal. */
export function state(word, level = Object.keys(LEVELS).find((key) => LEVELS[key].includes(word))) {
  return level ? h(`span.mark.${level}`, word) : h("span.whole", word ?? "–");
}

/** The status says "training", nothing, or why the last training gave no model. */
export const trainingState = (text) =>
  text &&
  (text === "training"
    ? text
    : [state(text.split(":")[0], "warning"), " ", text.replace(/^[^:]*:?/, "")]);

export const mode = (word) => word && h(`span.mode.${word}`, word);

export const link = (page, query, ...label) =>
  h("a", { href: `#/${page}?${new URLSearchParams(query)}` }, label);

export const card = (title, tools, ...content) =>
  h("section.card", { "aria-label": title }, h("div.row", h("h2.grow", title), tools), content);

export const figure = (label, value, note) =>
  h("div.card.figure", h("div.soft", label), h("div.value", value), h("div.soft", note));

export const field = (label, input) => h("label", label, input);

/** A heading that starts with # is a column of numbers; with *, one of long text. */
export function table(headings, rows, empty = "None.") {
  if (!rows.length) return h("p.empty", empty);
  const kinds = headings.map((heading) => ({ "#": ".number", "*": ".text" })[heading[0]] ?? "");
  const head = headings.map((heading, i) =>
    h(`th${kinds[i]}`, kinds[i] ? heading.slice(1) : heading),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      row.map((cell, i) => h(`td${kinds[i]}`, [cell])),
    ),
  );
  return h("div.scroll", h("table", h("thead", h("tr", head)), h("tbody", body)));
}

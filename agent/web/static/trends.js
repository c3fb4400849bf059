// Any tags over any time. The address holds the choice, so a trend can be bookmarked.

import { Chart } from "./chart.js";
import { changed, get, latest } from "./client.js";
import { notice, sentence } from "./dialogs.js";
import { card, field, fill, h, moment } from "./dom.js";
import { line, PENS, wall } from "./plot.js";

const MOST_TAGS = 12;

/** Searches on the server, since a plant has too many tags for a list. */
function finder(choose) {
  const input = h("input", { type: "search", placeholder: "Part of a name", autocomplete: "off" });
  const matches = h("div.matches", { onmousedown: (event) => event.preventDefault() });
  let first, timer;
  const pick = (name) => (choose(name), (input.value = ""), document.activeElement.blur());
  const search = latest(
    () => get("tags", { search: input.value, limit: 30 }).catch((error) => ({ tags: [], error })),
    ({ tags, matches: count, error }) => {
      first = tags[0]?.name;
      const rest = count > tags.length ? `${count - tags.length} more; type more of the name.` : "";
      const note = error
        ? sentence(error.message)
        : count
          ? rest
          : "No recorded tag has that in its name.";
      fill(
        matches,
        tags.map(({ name, unit }) =>
          h("button", { onclick: () => pick(name) }, name, " ", h("span.unit", unit)),
        ),
        note && h("p.soft", note),
      );
    },
  );
  input.onfocus = search;
  input.oninput = () => (clearTimeout(timer), (timer = setTimeout(search, 150)));
  input.addEventListener("keydown", async ({ key }) => {
    if (key !== "Enter" || !input.value) return;
    clearTimeout(timer);
    await search();
    if (first) pick(first);
  });
  const onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step) return;
    const stops = [input, ...matches.querySelectorAll("button")];
    stops[stops.indexOf(event.target) + step]?.focus();
    event.preventDefault();
  };
  return h("div.finder", { onkeydown }, field("Add a tag", input), matches);
}

export function trendsPage(query, status) {
  if (!query.has("tag")) query = new URLSearchParams(localStorage.getItem("trends") ?? "");
  const tags = new Set(query.getAll("tag").slice(0, MOST_TAGS));
  const [chips, hint] = [h("div.row"), h("p.empty")];
  const together = h("input", { type: "checkbox", checked: query.has("together") });
  const edges = [0, 1].map(() => h("input", { type: "datetime-local" }));

  const panels = (series) => {
    const strips = new Map();
    for (const it of series.values()) {
      const key = together.checked && it.unit ? `unit ${it.unit}` : `tag ${it.tag}`;
      const strip = strips.get(key) ?? { unit: it.unit, traces: [] };
      strip.traces.push(line(it.tag, it, PENS[strip.traces.length % PENS.length]));
      strips.set(key, strip);
    }
    const blank = [...series.values()].filter((it) => it.values.every((value) => value === null));
    hint.textContent = !series.size
      ? "Add a tag to see its trend."
      : blank.length
        ? `No good reading in this time: ${blank.map((it) => it.tag).join(", ")}.`
        : "Drag to zoom in; double-click to return to the present. A gap is bad quality or no scan.";
    return [...strips.values()];
  };
  const remember = () => {
    const choice = new URLSearchParams([...tags].map((tag) => ["tag", tag]));
    choice.set("span", Math.round(chart.span));
    if (together.checked) choice.set("together", "1");
    localStorage.setItem("trends", choice);
    if (chart.end !== null) choice.set("end", Math.round(chart.end));
    history.replaceState(null, "", `#/trends?${choice}`);
  };
  const positive = (name) =>
    Number(query.get(name)) > 0 && Number(query.get(name)) < 7e9 ? Number(query.get(name)) : null;
  const chart = new Chart({
    now: () => status().time,
    tags: () => [...tags],
    panels,
    span: positive("span") ?? 28800,
    end: positive("end"),
    height: (count) => Math.max(120, 500 / count - 30),
    onMove: remember,
  });
  const update = () => (remember(), show(), changed());
  const add = (tag) =>
    tags.size < MOST_TAGS ? update(tags.add(tag)) : notice(`A trend holds ${MOST_TAGS} tags.`);
  together.onchange = update;
  for (const edge of edges) {
    edge.onchange = () => {
      const [start, end] = edges.map((it) => wall.time(it.value));
      if (start > 0 && start < end) chart.choose(start, end);
    };
  }
  function show() {
    const chip = (tag) =>
      h("button.chip", { title: "Remove", onclick: () => update(tags.delete(tag)) }, tag, " ×");
    fill(chips, [...tags].map(chip));
    if (edges.includes(document.activeElement)) return;
    edges.forEach((edge, index) => (edge.value = moment(chart.range[index], 16).replace(" ", "T")));
  }
  const choice = h(
    "div.row.fields",
    finder(add),
    h("div.row", field("From", edges[0]), field("To", edges[1])),
  );
  const tools = [h("label.inline", together, "One axis for each unit"), chart.tools];
  return {
    node: h(
      "div.stack",
      h("h1", "Trends"),
      h("div.card.stack", choice, chips),
      card("Trend", tools, chart.node, hint),
    ),
    show,
    load: (force) => chart.load(force),
  };
}

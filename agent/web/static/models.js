// A plugin's model versions, and what a training found.

import { changed, get, latest, pluginPath, send } from "./client.js";
import { ask, button, notice } from "./dialogs.js";
import { card, fill, h, number, state, table, trainingState, when } from "./dom.js";

/** Plugins choose their own columns. One in per cent gets bars. */
function findingTable(rows) {
  const keys = [...new Set(rows.flatMap((row) => Object.keys(row)))];
  // JavaScript lists keys such as "10" first, ahead of the columns that name the row.
  const headings = keys.sort((one, other) => /^\d+$/.test(one) - /^\d+$/.test(other));
  const cell = (heading, value) => {
    if (typeof value !== "number") return String(value ?? "");
    const share =
      heading.includes("%") && rows.every((row) => row[heading] >= 0 && row[heading] <= 100);
    return [
      number(value, 4),
      share && h("span.share", h("span", { style: { width: `${value}%` } })),
    ];
  };
  const numeric = (heading) => rows.some((row) => typeof row[heading] === "number");
  return table(
    headings.map((heading) => `${numeric(heading) ? "#" : " "}${heading}`),
    rows.map((row) => headings.map((heading) => cell(heading, row[heading]))),
  );
}

export function modelParts({ name, plugin }) {
  const [findings, versions] = [h("section.card"), h("div")];
  let [models, chosen, limit] = [null, null, 8];
  const pinned = () => models?.find((model) => model.pinned);

  const pin = (version, verb, title, text) =>
    button("engineer", verb, () =>
      ask(title, h("p", text), verb, () => send("PUT", pluginPath(name, "pin"), { version })),
    );
  const train = () =>
    ask(
      `Train ${name} now?`,
      h("p", "The new model takes over if the plugin promotes it and no version is pinned."),
      "Train",
      async () => {
        await send("POST", pluginPath(name, "models"));
        notice("The training has started. Its outcome will be among the events.");
      },
    );

  function row(model) {
    const { version, status } = model;
    const look = () => ((chosen = version), show(), findings.scrollIntoView({ block: "center" }));
    const stays = "It stays in use, whatever later trainings give, until it is unpinned.";
    const action = model.pinned
      ? pin(
          null,
          "Unpin",
          `Unpin version ${version}?`,
          "The next model that is promoted takes over.",
        )
      : status === "active"
        ? pin(version, "Pin", `Pin version ${version}?`, stays)
        : status === "rejected"
          ? model.fits_settings &&
            pin(version, "Use", `Use version ${version}, which was not promoted?`, stays)
          : model.fits_settings &&
            pin(version, "Roll back", `Roll ${name} back to version ${version}?`, stays);
    return [
      version,
      when(model.trained_at, 16),
      model.trigger,
      model.pinned ? state("pinned") : status === "active" ? h("b", "active") : status,
      model.fits_settings ? model.reason : "trained with other settings",
      h("div.row", h("button", { onclick: look }, "Details"), action),
    ];
  }

  function show() {
    if (!models) return;
    const older =
      models.length >= limit &&
      limit < 500 &&
      h("button", { onclick: () => ((limit *= 4), changed()) }, "Show older");
    const rows = table(
      ["#Version", "Trained", "Trigger", "Status", "*Reason", ""],
      models.map(row),
      "No model has been trained yet.",
    );
    fill(
      versions,
      card(
        "Model versions",
        [h("span.soft", trainingState(plugin().training)), button("engineer", "Train now", train)],
        rows,
        older,
      ),
    );

    const model =
      models.find((it) => it.version === chosen) ?? models.find((it) => it.status === "active");
    if (!model) return fill(findings);
    const { rows: count, labs } = model.data;
    const scores = Object.entries(model.scores).map(
      ([label, score]) => `${label} ${typeof score === "string" ? score : number(score, 3)}`,
    );
    const back =
      model.status !== "active" &&
      h("button", { onclick: () => ((chosen = null), show()) }, "Show the active one");
    const source = labs ? `from ${labs} lab results` : count ? `from ${count} rows` : "";
    fill(
      findings,
      h(
        "div.row",
        h("h2.grow", `Model ${model.version}, ${model.status}`),
        h("span.soft", source),
        back,
      ),
      Object.entries(model.tables).map(([title, found]) => [
        h("h3", title),
        h("div.scroll.short", findingTable(found)),
      ]),
      h("p.soft", scores.join(" · ")),
    );
  }

  const load = latest(
    () => get(pluginPath(name, "models"), { limit }),
    (answer) => ((models = answer.models), show()),
  );
  return { findings, versions, show, load, pinned };
}

// Entering and judging lab results.

import { get, latest, send } from "./client.js";
import { ask, button, form, mayAs, notice } from "./dialogs.js";
import {
  card,
  duration,
  field,
  fill,
  h,
  measure,
  moment,
  number,
  state,
  table,
  unitOf,
  when,
} from "./dom.js";
import { wall } from "./plot.js";

export const reading = (result) => `${result.censored}${number(result.value, 8)}`;

const brief = (text) => (text.length > 16 ? `${text.slice(0, 15)}…` : text);

/** With one property there is no choice to make. */
export function labForm(status, properties) {
  const property = h(
    "select",
    properties.map((name) => h("option", { value: name }, name)),
  );
  const value = h("input", {
    required: true,
    size: 9,
    autocomplete: "off",
    "aria-label": "Result",
  });
  const sampled = h("input", { type: "datetime-local" });
  const sample = h("input", { size: 10, maxlength: 200, autocomplete: "off" });
  const [label, hint] = [h("span"), h("p.soft")];
  const describe = () => {
    const { unit, delay } = status().labs[property.value];
    label.textContent = unit ? `Result (${unit})` : "Result";
    const assumed = delay ? `${duration(delay)} ago` : "now";
    hint.textContent = `Without a time, the sample counts as taken ${assumed}. Another value for the same time corrects the first.`;
  };
  property.onchange = describe;
  describe();
  const store = async () => {
    if (!(await mayAs("operator"))) return;
    const result = await send("POST", "labs", {
      property: property.value,
      value: value.value,
      sampled_at: sampled.value ? wall.time(sampled.value) : null,
      sample_id: sample.value,
    });
    const lead = { added: "Stored", corrected: "Corrected", repeated: "Known already" }[
      result.outcome
    ];
    notice(
      `${lead}: ${result.property} ${reading(result)} is ${result.status}${result.reason && `: ${result.reason}`}.`,
    );
    value.value = sampled.value = sample.value = "";
  };
  const fields = [
    properties.length > 1 && field("Property", property),
    field(label, value),
    field("Sampled at", sampled),
    field("Sample ID", sample),
    h("button.main", "Enter result"),
  ];
  return form("", (error) => [h("div.row.fields", fields), error, hint], store);
}

function judge(result, verb, status, unit) {
  const reason = h("input", { maxlength: 500 });
  const effect =
    status === "accepted"
      ? "It corrects the estimate and starts a training."
      : "It will not count for estimates or models.";
  const text = [
    `${result.property} ${reading(result)}`,
    unitOf(result.unit || unit),
    `, sampled at ${moment(result.sampled_at, 16)}. `,
    effect,
  ];
  return ask(`${verb} this result?`, [h("p", text), field("Reason (optional)", reason)], verb, () =>
    send("PATCH", `labs/${result.id}`, { status, reason: reason.value }),
  );
}

function correct({ property, sampled_at, sample_id, ...result }, unit) {
  const value = h("input", { required: true, value: reading(result) });
  const text = `${property}, sampled at ${moment(sampled_at, 16)}. The old value stays in the record as superseded.`;
  return ask(
    "Correct this result?",
    [h("p", text), field(unit ? `Result (${unit})` : "Result", value)],
    "Correct",
    () => send("POST", "labs", { property, value: value.value, sampled_at, sample_id, unit }),
  );
}

export function labTable(results, labs, named) {
  const rows = results.map((result) => {
    const unit = labs[result.property]?.unit ?? "";
    const verdict = (verb, status, from) =>
      from.includes(result.status) &&
      button("operator", verb, () => judge(result, verb, status, unit));
    return [
      when(result.sampled_at, 16),
      ...(named ? [result.property] : []),
      [reading(result), unitOf(result.unit || unit)],
      measure(result.estimate, unit, 4),
      state(result.status),
      result.reason,
      h(
        "span.whole",
        { title: result.sample_id },
        result.user || result.source,
        " ",
        h("span.unit", brief(result.sample_id)),
      ),
      h(
        "div.row",
        verdict("Accept", "accepted", ["held", "rejected"]),
        verdict("Reject", "rejected", ["held", "accepted"]),
        result.status !== "superseded" &&
          button("operator", "Correct", () => correct(result, unit)),
      ),
    ];
  });
  const headings = [
    "Sampled",
    ...(named ? ["Property"] : []),
    "#Result",
    "#Estimate",
    "Status",
    "*Reason",
    "From",
    "",
  ];
  return table(headings, rows, "No results.");
}

export function labsPage(_, status) {
  const names = Object.keys(status().labs);
  if (!names.length) {
    return {
      node: h(
        "div.stack",
        h("h1", "Lab results"),
        h("p.empty", "agent.toml has no [labs.NAME] table."),
      ),
    };
  }
  const [held, list] = [h("div"), h("div")];
  const choice = (label, options) =>
    h(
      "select",
      { "aria-label": label },
      h("option", { value: "" }, label),
      options.map((it) => h("option", { value: it }, it)),
    );
  const property = choice("Every property", names);
  const wanted = choice("Every status", [
    "accepted",
    "held",
    "rejected",
    "superseded",
    "withdrawn",
  ]);
  let limit = 50;
  const older = h("button", { hidden: true, onclick: () => ((limit *= 4), load()) }, "Show older");
  const load = latest(
    () =>
      Promise.all([
        get("labs", { status: "held" }),
        get("labs", { property: property.value, status: wanted.value, limit }),
      ]),
    ([waiting, all]) => {
      const rows = ({ results }) => labTable(results, status().labs, true);
      fill(
        held,
        waiting.results.length > 0 && card("Held for a person to judge", null, rows(waiting)),
      );
      fill(list, rows(all));
      older.hidden = all.results.length < limit || limit > 3000;
    },
  );
  property.onchange = wanted.onchange = load;
  const entry = card("Enter a result", null, labForm(status, names));
  return {
    node: h(
      "div.stack",
      h("h1", "Lab results"),
      entry,
      held,
      card("Results", [property, wanted], list, older),
    ),
    load,
  };
}

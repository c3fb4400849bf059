// The API's reference, drawn from its OpenAPI description.

import { get } from "./client.js";
import { card, fill, h, table } from "./dom.js";

function kind(schema) {
  if (schema.anyOf)
    return schema.anyOf
      .map(kind)
      .filter((it) => it !== "null")
      .join(" or ");
  return schema.enum?.join(", ") ?? (schema.items ? `list of ${kind(schema.items)}` : schema.type);
}

function route(path, method, operation, schemas) {
  const inputs = (operation.parameters ?? []).map((it) => [it.name, it.in, it.required, it.schema]);
  const body =
    schemas[operation.requestBody?.content["application/json"].schema.$ref.split("/").pop()];
  for (const [name, schema] of Object.entries(body?.properties ?? {})) {
    inputs.push([name, "JSON body", body.required?.includes(name), schema]);
  }
  const rows = inputs.map(([name, where, required, schema]) => [
    h("code", name),
    h("span.whole", where, required && ", required"),
    kind(schema),
    schema.description,
  ]);
  const text = operation.description.split("\n\n").map((it) =>
    h(
      "p",
      it.split("`").map((piece, i) => (i % 2 ? h("code", piece) : piece)),
    ),
  );
  return card(
    `${method.toUpperCase()} ${path}`,
    null,
    text,
    rows.length > 0 && table(["Name", "In", "Type", "*Meaning"], rows),
  );
}

export function referencePage() {
  const routes = h("div.stack");
  const introduction = h(
    "p",
    "Send a token from ",
    h("code", "sidecut users token NAME"),
    " as ",
    h("code", "Authorization: Bearer TOKEN"),
    ". Times are seconds since 1970 UTC; ISO 8601 is also taken. A refusal is ",
    h("code", '{"error": "why"}'),
    ". For tools there is ",
    h("a", { href: "api/openapi.json" }, "openapi.json"),
    ".",
  );
  return {
    node: h("div.stack", h("div", h("h1", "API"), introduction), routes),
    async load() {
      if (routes.firstChild) return;
      const { paths, components } = await get("openapi.json");
      const each = ([path, methods]) =>
        Object.entries(methods).map(([method, it]) => route(path, method, it, components.schemas));
      fill(routes, Object.entries(paths).map(each));
    },
  };
}

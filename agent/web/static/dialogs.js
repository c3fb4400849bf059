// Logging in, asking before a change, and saying what came of it.

import { changed, send, session } from "./client.js";
import { field, h } from "./dom.js";

const ROLES = ["viewer", "operator", "engineer"];
let noticeTimer;

export const sentence = (text) =>
  text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");

export function notice(text) {
  const node = document.getElementById("notice");
  node.textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (node.textContent = ""), 8000);
}

/** A form that runs `act` once at a time and shows its error. */
export function form(kind, content, act) {
  const error = h("p.error", { role: "alert" });
  let busy = false;
  const onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    [busy, error.textContent] = [true, ""];
    try {
      await act();
    } catch (failure) {
      // A message may start with a name, whose case must stay.
      error.textContent = `Not done: ${failure.message}`;
      if (failure.status === 0) error.textContent = sentence(failure.message);
    }
    busy = false;
    changed();
  };
  return h(`form${kind}`, { onsubmit }, content(error));
}

/** Resolves to whether `act` was carried out. Cancel has the focus, unless there is a field. */
export function ask(title, content, verb, act) {
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const buttons = h("div.row", h("span.grow"), cancel, h("button.main", verb));
  const body = form(
    ".stack",
    (error) => [h("h2", title), content, error, buttons],
    async () => {
      await act();
      dialog.close("done");
    },
  );
  const dialog = h("dialog", { "aria-label": title }, body);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => (dialog.remove(), resolve(dialog.returnValue === "done"));
  });
}

export function logIn() {
  const name = h("input", { autocomplete: "username", autocapitalize: "none", required: true });
  const password = h("input", {
    type: "password",
    autocomplete: "current-password",
    required: true,
  });
  const hint = h("p.soft", "Users are added with ", h("code", "sidecut users add"), ".");
  return ask(
    "Log in",
    [field("Name", name), field("Password", password), hint],
    "Log in",
    async () => {
      const login = { name: name.value.trim(), password: password.value };
      Object.assign(session, await send("POST", "session", login));
    },
  );
}

const lacks = (role) => ROLES.indexOf(session.role) < ROLES.indexOf(role);

/** Whether the user has the role, after a login if need be. */
export async function mayAs(role) {
  if (!session.user && !(await logIn())) return false;
  if (lacks(role)) notice(`This needs the role ${role}.`);
  return !lacks(role);
}

/** A button for those with the role. */
export function button(role, label, act) {
  const disabled = Boolean(session.user) && lacks(role);
  const onclick = async () => (await mayAs(role)) && act();
  return h("button", { disabled, title: disabled && `Needs the role ${role}`, onclick }, label);
}

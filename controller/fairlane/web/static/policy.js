// The dialog that changes a class's weight, reserved rate and maximum.

import { about, call, failure } from "./api.js";
import { byId, setText } from "./dom.js";
import { exactRate, numberOrText } from "./format.js";

/** What each field shows of a class, and what its text stands for in a request. */
const FIELDS = {
  weight: [({ weight }) => String(weight), numberOrText],
  reserved: [({ reserved }) => (reserved ? exactRate(reserved) : ""), (text) => text || 0],
  max: [({ max }) => (max ? exactRate(max) : ""), (text) => text || null],
};

/** Returns the function that opens the dialog for a class. `onChange` is called after a change. */
export function createPolicyDialog(onChange) {
  const [dialog, note] = [byId("policy"), byId("policy-outcome")];
  const [form, apply] = [dialog.querySelector("form"), dialog.querySelector(".primary")];
  const inputs = Object.keys(FIELDS).map((key) => [key, byId(`policy-${key}`)]);
  let path = null;

  async function attempt(action) {
    apply.ariaBusy = "true";
    note.hidden = true;
    await action().catch((error) => {
      setText(note, failure(error));
      note.hidden = false;
    });
    apply.ariaBusy = "false";
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (apply.ariaBusy === "true") return;
    // Only what was edited is sent, so a change made elsewhere meanwhile stands.
    const edited = inputs.filter(([, input]) => input.value !== input.defaultValue);
    const change = Object.fromEntries(edited.map(([key, input]) => [key, FIELDS[key][1](input.value.trim())]));
    attempt(async () => {
      if (edited.length) await call(path, "PATCH", change);
      dialog.close();
      onChange();
    });
  });
  form.addEventListener("input", () => (note.hidden = true));
  byId("policy-cancel").addEventListener("click", () => dialog.close());

  return async (name) => {
    path = about("classes", name);
    setText(byId("policy-title"), `Class ${name}`);
    for (const [, input] of inputs) input.defaultValue = "";
    await attempt(async () => {
      const record = await call(path);
      for (const [key, input] of inputs) input.defaultValue = FIELDS[key][0](record);
    });
    form.reset();
    if (!dialog.open) dialog.showModal();
    byId("policy-weight").select();
  };
}

// Calls the controller, and asks for its token when it wants one.

import { byId } from "./dom.js";

const TOKEN = "fairlane-token";
const READ_TIMEOUT = 4000;
const CHANGE_TIMEOUT = 15000;

/** The controller answered, and said no. */
export class Rejected extends Error {
  constructor(status, answer) {
    super(answer.message);
    this.status = status;
    this.answer = answer;
  }
}

export const segment = encodeURIComponent;

/** The route to one thing. A browser takes "." and ".." out of a path, so those go in the query. */
export const about = (kind, name, part = "", key = "name") =>
  (/^\.\.?$/.test(name) ? `${kind}/-${part}?${key}=${name}` : `${kind}/${segment(name)}${part}`);

/** What to tell the user of a change that failed. */
export const failure = (error) =>
  (error instanceof Rejected ? error.message : "The controller did not answer. The page shows the outcome once it is back.");

export async function call(path, method = "GET", body = undefined) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(`api/v1/${path}`, {
    method,
    body: JSON.stringify(body),
    headers: {
      ...(body && { "Content-Type": "application/json" }),
      ...(token && { Authorization: `Bearer ${token}` }),
    },
    signal: AbortSignal.timeout(method === "GET" ? READ_TIMEOUT : CHANGE_TIMEOUT),
  });
  const answer = await response.json();
  if (!response.ok) throw new Rejected(response.status, answer);
  return answer;
}

/** Null if there is no such thing, as when a flow has just ended. */
export const find = (path) =>
  call(path).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

/** Resolves when the user has closed the dialog. */
export function askForToken() {
  const dialog = byId("sign-in");
  const form = dialog.querySelector("form");
  byId("wrong-token").hidden = !sessionStorage.getItem(TOKEN);
  form.reset();
  form.onsubmit = () => sessionStorage.setItem(TOKEN, form.elements.token.value.trim());
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
}

// Lists, makes and releases reservations.

import { Rejected, call, segment } from "./api.js";
import { byId, html, keyedList, refresh, setText } from "./dom.js";
import { duration, rate, route } from "./format.js";

const ROWS = 200;

/** Returns the function that shows reservations. `onChange` is called after the user's changes. */
export function createReservations(onChange) {
  const form = byId("reserve");

  async function attempt(button, action) {
    if (button.ariaBusy === "true") return;
    button.ariaBusy = "true";
    try {
      report(await action(), "good");
    } catch (error) {
      const unknown = "The controller did not answer. The list shows the outcome once it is back.";
      report(error instanceof Rejected ? error.message : unknown, "bad");
    }
    button.ariaBusy = "false";
    onChange();
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(form.querySelector("button"), async () => {
      const made = await call("reservations", "POST", requestFrom(form));
      return `Reserved ${rate(made.rate)} over ${route(made.path)}.`;
    });
  });
  const release = (button, id) => attempt(button, async () => {
    await call(`reservations/${segment(id)}`, "DELETE");
    return `Released ${id}.`;
  });
  const showRows = keyedList(byId("reservations"), ({ id }) => id, ({ id }) => createRow(id, release));

  return (reservations, hosts) => {
    const count = reservations.length;
    showRows(reservations.slice(-ROWS).reverse());
    setText(byId("reservation-count"), count > ROWS ? `newest ${ROWS} of ${count}` : String(count || "none"));
    refresh(byId("hosts"), hosts.map(({ name }) => html("option", { value: name })));
  };
}

function report(message, mood) {
  byId("outcome").className = `note ${mood}`;
  byId("outcome").textContent = message;
}

function requestFrom(form) {
  const filled = [...new FormData(form)].map(([key, value]) => [key, value.trim()]).filter(([, value]) => value);
  const { protocol, dst_port: port, weight, ...rest } = Object.fromEntries(filled);
  return { ...rest, weight: weight && Number(weight), match: { protocol, dst_port: port && Number(port) } };
}

function createRow(id, release) {
  const [title, tag, detail] = [html("strong"), html("span", { class: "tag bad" }), html("div", { class: "quiet" })];
  const button = html("button", { type: "button", "aria-label": `Release ${id}` }, "Release");
  button.addEventListener("click", () => release(button, id));
  const update = (reservation) => {
    const { src, dst, state, match, path, expires, refusal, measured } = reservation;
    setText(title, `${src} to ${dst} · ${rate(reservation.rate)}`);
    setText(tag, state === "active" ? "" : state);
    setText(detail, [
      id,
      Object.entries(match).flat().join(" "),
      refusal?.message ?? route(path),
      `using ${rate(measured)}`,
      expires && `ends in ${duration(expires - Date.now() / 1000)}`,
    ].filter(Boolean).join(" · "));
  };
  return { element: html("li", {}, html("div", {}, title, tag, detail), button), update };
}

// What shows while no flow is chosen: the busiest links, the tenants and the classes.

import { createBar } from "./charts.js";
import { byId, html, keyedList, refresh, setText } from "./dom.js";
import { SOURCES, guessNote } from "./enforcement.js";
import { isGuess, linkName, load, loadClass, milliseconds, number, outage, rate, usage } from "./format.js";

const LINK_ROWS = 6;
const POLICY_ROWS = 50;

/** Returns the function that shows them. `onLink` and `onClass` get the name of a chosen one. */
export function createOverview(onLink, onClass) {
  const showLinks = keyedList(byId("busiest"), (link) => link.name, ({ name }) => createLinkRow(name, onLink));
  const showClasses = keyedList(byId("classes"), ({ name }) => name, ({ name }) => createClassRow(name, onClass));
  return (links, classes, tenants) => {
    // Loads are compared in steps, so that links that are about as full do not trade places.
    const step = (link) => Math.round(load(link) * 20);
    showLinks([...links].sort((a, b) => a.up - b.up || step(b) - step(a)).slice(0, LINK_ROWS));
    refresh(byId("guesses"), [guessNote(links)].filter(Boolean));
    setText(byId("sources"), sources(links));
    showClasses(classes.slice(0, POLICY_ROWS));
    setText(byId("more-classes"), omitted(classes));
    byId("tenancy").hidden = !tenants.length;
    refresh(byId("tenants"), tenants.slice(0, POLICY_ROWS).map(tenantRow));
    setText(byId("more-tenants"), omitted(tenants));
  };
}

function sources(links) {
  const counts = Object.entries(SOURCES).flatMap(([source, words]) => {
    const count = links.filter((link) => link.capacity_source === source).length;
    return count ? `${words} (${count})` : [];
  });
  return counts.length ? `Capacities, by direction: ${counts.join(" · ")}` : "";
}

function createLinkRow(name, onLink) {
  const button = html("button", { class: "plain", type: "button", title: `Show ${name} and its flows` }, linkName(name));
  button.addEventListener("click", () => onLink(name));
  const [bar, figure] = [createBar(), html("td", { class: "number" })];
  const delay = html("td", { class: "number quiet", title: "Queue delay" });
  const element = html("tr", {}, html("td", { class: "clip" }, button), html("td", {}, bar.element), figure, delay);
  const update = (link) => {
    element.className = loadClass(link);
    bar.set(load(link));
    figure.classList.toggle("guess", isGuess(link));
    setText(figure, outage(link) ?? usage(link));
    setText(delay, link.up && typeof link.queue_delay === "number" ? milliseconds(link.queue_delay) : "");
  };
  return { element, update };
}

const omitted = ({ length }) => (length > POLICY_ROWS ? `${length - POLICY_ROWS} more` : "");

const bounds = ({ reserved, max }) =>
  [reserved && `${rate(reserved)} reserved`, max && `at most ${rate(max)}`].filter(Boolean).join(" · ");

function tenantRow(tenant) {
  const { name, hosts, weight, flows, rate: allocated, measured, shortfall } = tenant;
  return html("tr", {},
    html("td", { class: "wrap", title: hosts.join(", ") }, name,
      shortfall > 0 && html("span", { class: "tag warn", title: "Its paths cannot carry all that it reserves" }, `${rate(shortfall)} short`),
      html("div", { class: "quiet" }, bounds(tenant))),
    [number(weight), String(flows), rate(allocated), rate(measured)].map((text) => html("td", { class: "number" }, text)));
}

function createClassRow(name, onClass) {
  const button = html("button", { class: "small", type: "button", "aria-label": `Change class ${name}` }, "Change");
  button.addEventListener("click", () => onClass(name));
  const [limits, cells] = [html("div", { class: "quiet" }), [0, 1, 2, 3].map(() => html("td", { class: "number" }))];
  const update = (record) => {
    setText(limits, bounds(record));
    [number(record.weight), String(record.flows), String(record.refusals), rate(record.measured)]
      .forEach((text, index) => setText(cells[index], text));
  };
  return { element: html("tr", {}, html("td", { class: "wrap" }, name, limits), cells, html("td", {}, button)), update };
}

// What shows while no flow is chosen: the busiest links and the classes.

import { createBar } from "./charts.js";
import { byId, html, keyedList, refresh, setText } from "./dom.js";
import { SOURCES, guessNote } from "./enforcement.js";
import { isGuess, linkName, load, loadClass, number, rate, usage } from "./format.js";

const LINK_ROWS = 6;
const CLASS_ROWS = 50;

/** Returns the function that shows links and classes. `onLink` gets a chosen link's name. */
export function createOverview(onLink) {
  const showLinks = keyedList(byId("busiest"), (link) => link.name, ({ name }) => createLinkRow(name, onLink));
  return (links, classes) => {
    // Loads are compared in steps, so that links that are about as full do not trade places.
    const step = (link) => Math.round(load(link) * 20);
    showLinks([...links].sort((a, b) => a.up - b.up || step(b) - step(a)).slice(0, LINK_ROWS));
    refresh(byId("guesses"), [guessNote(links)].filter(Boolean));
    setText(byId("sources"), sources(links));
    const rows = classes.slice(0, CLASS_ROWS).map(classRow);
    const more = classes.length - rows.length;
    if (more) rows.push(html("tr", {}, html("td", { class: "quiet" }, `${more} more`)));
    refresh(byId("classes"), rows);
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
  const element = html("tr", {}, html("td", { class: "clip" }, button), html("td", {}, bar.element), figure);
  const update = (link) => {
    element.className = loadClass(link);
    bar.set(load(link));
    figure.classList.toggle("guess", isGuess(link));
    setText(figure, link.up ? usage(link) : "down");
  };
  return { element, update };
}

function classRow({ name, weight, flows, refusals, measured }) {
  const figures = [number(weight), String(flows), String(refusals), rate(measured)];
  return html("tr", {}, html("td", { class: "clip", title: name }, name),
    figures.map((figure) => html("td", { class: "number" }, figure)));
}

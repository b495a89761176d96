// Asks the controller for its state, over and over, and hands each part to its view.

import { Rejected, askForToken, call, find, segment } from "./api.js";
import { byId } from "./dom.js";
import { showExplanation } from "./explanation.js";
import { createFlowTable } from "./flows.js";
import { isGuess } from "./format.js";
import { showLost, showStatus } from "./header.js";
import { historiesOf } from "./history.js";
import { showLink } from "./link.js";
import { createMap } from "./map.js";
import { createOverview } from "./overview.js";
import { createReservations } from "./reservations.js";
import { startTheme } from "./theme.js";

const PERIOD = 1000;
const LONGEST_PERIOD = 4000;
/** The topology is large and seldom changes, so it is read only this often unless its counts change. */
const TOPOLOGY_PERIOD = 5000;

let known = { counts: null, time: 0, topology: null };
let hurry = false;
let wake = () => {};

function refreshNow() {
  hurry = true;
  wake();
}

// The chosen flow lives in the address, so that it can be bookmarked and sent to a colleague.
const chosenFlow = () => new URLSearchParams(location.hash.slice(1)).get("flow");

function choose(name) {
  const fragment = name === null || name === chosenFlow() ? "" : `#flow=${segment(name)}`;
  history.replaceState(null, "", location.pathname + fragment);
  refreshNow();
}

const table = createFlowTable(choose, refreshNow);
const showMap = createMap(table.filterByLink);
const showOverview = createOverview(table.filterByLink);
const showReservations = createReservations(refreshNow);

async function topologyFor({ network, switches, links, hosts }) {
  const counts = JSON.stringify([network, switches, links, hosts]);
  if (counts !== known.counts || performance.now() - known.time > TOPOLOGY_PERIOD) {
    known = { counts, time: performance.now(), topology: await call("topology") };
  }
  return known.topology;
}

/**
 * A host's link is seldom given a capacity, and seldom needs one, so a guess there is shown only
 * if it limits the chosen flow.
 */
function worthShowing(links, topology, explanation) {
  const hosts = new Set(topology.hosts.map(({ name }) => name));
  const isHosts = ({ src, dst }) => hosts.has(src) || hosts.has(dst);
  return links.filter((link) => !(isGuess(link) && isHosts(link)) || link.name === explanation?.link?.name);
}

async function update() {
  const status = await call("status");
  const chosen = chosenFlow();
  const aboutChosen = (part) => chosen && find(`flows/${segment(chosen)}/${part}`);
  const [topology, { links }, page, { reservations }, overview, explanation, past] = await Promise.all([
    topologyFor(status),
    call("links"),
    call(`flows?${table.query()}`),
    call("reservations"),
    chosen === null && call("classes"),
    aboutChosen("explanation"),
    aboutChosen("history"),
  ]);
  const histories = await historiesOf(page.flows, status.counters.rounds);
  const shown = worthShowing(links, topology, explanation);
  showStatus(status);
  showMap({ topology, links: shown, flow: explanation?.flow, filter: table.link() });
  table.show(page, histories, chosen);
  showLink(table.link(), links);
  showExplanation(chosen, explanation, past?.history ?? [], shown, status.enforcement);
  if (overview) showOverview(shown, overview.classes);
  showReservations(reservations, topology.hosts);
}

async function follow() {
  for (;;) {
    hurry = false;
    let pause = PERIOD;
    try {
      const start = performance.now();
      if (!document.hidden) await update();
      // Answers take time from the control loop, so a controller that is slow is asked less often.
      pause = Math.min(Math.max(PERIOD, 4 * (performance.now() - start)), LONGEST_PERIOD);
    } catch (error) {
      if (error.status === 401) await askForToken().then(refreshNow);
      else showLost(error instanceof Rejected ? error.message : null);
    }
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, hurry ? 0 : pause);
    });
  }
}

byId("why-close").addEventListener("click", () => {
  document.querySelector("#flows .chosen button")?.focus();
  choose(null);
});
byId("link-close").addEventListener("click", () => table.filterByLink(null));
document.addEventListener("keydown", (event) => {
  if (event.target.matches("input, select")) return;
  if (event.key === "Escape") (chosenFlow() === null ? table.filterByLink : choose)(null);
  if (event.key === "/") {
    event.preventDefault();
    byId("search").focus();
  }
});
document.addEventListener("visibilitychange", refreshNow);
window.addEventListener("hashchange", refreshNow);
startTheme();
follow();

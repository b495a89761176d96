// The table of flows. The controller filters, sorts and pages them, so any number stays light.

import { createBar, sparkline } from "./charts.js";
import { byId, html, keyedList, refresh, setText } from "./dom.js";
import { linkName, number, rate, route } from "./format.js";

const PAGE = 25;
const LIMITS = { max: "its maximum", demand: "its sender" };

/** `onChoose` gets a flow's name; `onQuery` is called when the table wants other rows. */
export function createFlowTable(onChoose, onQuery) {
  let [offset, link] = [0, null];
  const showRows = keyedList(byId("flows"), (flow) => flow.name, ({ name }) => createRow(name, onChoose));
  const turnTo = (start) => {
    offset = Math.max(start, 0);
    onQuery();
  };
  const filterByLink = (name) => {
    link = name === link ? null : name;
    byId("link-filter").hidden = !link;
    setText(byId("link-filter"), link ? `On ${linkName(link)} ×` : "");
    turnTo(0);
  };
  byId("search").addEventListener("input", () => turnTo(0));
  byId("sort").addEventListener("change", () => turnTo(0));
  byId("previous").addEventListener("click", () => turnTo(offset - PAGE));
  byId("next").addEventListener("click", () => turnTo(offset + PAGE));
  byId("link-filter").addEventListener("click", () => filterByLink(null));
  byId("flows").addEventListener("keydown", moveFocus);

  function show({ flows, total }, histories, chosen) {
    if (offset > 0 && offset >= total) turnTo(Math.floor((total - 1) / PAGE) * PAGE);
    const sizes = flows.map((flow) => Math.max(flow.measured, allocated(flow) ?? 0));
    showRows(flows, { histories, chosen, scale: Math.max(1, ...sizes) * 1.04 });
    const range = `${offset + 1}–${offset + flows.length} of ${total.toLocaleString("en")}`;
    setText(byId("page"), total > PAGE ? range : "");
    byId("pager").hidden = total <= PAGE;
    byId("previous").disabled = offset === 0;
    byId("next").disabled = offset + PAGE >= total;
    byId("flows-empty").hidden = total > 0;
    const filtered = link || byId("search").value;
    setText(byId("flows-empty"), filtered ? "No flow fits." : "No flows. Send traffic between two hosts and it shows here.");
  }

  const query = () => new URLSearchParams({
    search: byId("search").value, sort: byId("sort").value, link: link ?? "", offset, limit: PAGE,
  }).toString();
  return { show, query, filterByLink, link: () => link };
}

function moveFocus(event) {
  const row = event.target.closest("tr");
  const next = { ArrowDown: row.nextSibling, ArrowUp: row.previousSibling }[event.key];
  if (!next) return;
  event.preventDefault();
  next.querySelector("button").focus();
}

const allocated = (flow) => (flow.kind === "bulk" ? flow.rate : null);

function badge(flow) {
  if (flow.kind === "unreachable") return ["no path", "bad"];
  if (flow.kind === "dropped") return ["refused", "bad"];
  if (flow.refusal) return ["best effort", "warn"];
  if (flow.reserved > 0) return [`${rate(flow.reserved)} reserved`, "good"];
  return [flow.kind === "small" ? "small" : "", ""];
}

function limit({ bottleneck, refusal }) {
  const name = bottleneck ?? refusal?.link;
  return name ? LIMITS[name] ?? linkName(name) : "–";
}

function createRow(name, onChoose) {
  const button = html("button", { class: "plain", type: "button" }, name);
  const [tag, way, bar] = [html("span"), html("div", { class: "route quiet clip" }), createBar()];
  const [weight, measured, share] = [0, 1, 2].map(() => html("td", { class: "number" }));
  const [history, limited] = [html("td", { class: "wide-only" }), html("td")];
  const element = html("tr", {},
    html("td", { class: "clip", title: name }, button, tag, way), weight, measured,
    html("td", { class: "wide-only" }, bar.element), share, history, limited);
  element.addEventListener("click", () => onChoose(name));

  const update = (flow, { histories, chosen, scale }) => {
    element.classList.toggle("chosen", name === chosen);
    button.setAttribute("aria-pressed", name === chosen);
    const [word, mood] = badge(flow);
    setText(tag, word);
    tag.className = `tag ${mood}`;
    const paths = flow.paths.map((path) => route(path.switches)).join("  +  ");
    setText(way, `${flow.src} to ${flow.dst}${paths && ` · ${paths}`}`);
    setText(weight, number(flow.weight));
    setText(measured, rate(flow.measured));
    setText(share, flow.kind === "bulk" ? rate(flow.rate) : "–");
    setText(limited, limit(flow));
    bar.set(flow.measured / scale, allocated(flow) === null ? null : flow.rate / scale);
    refresh(history, [sparkline(histories.get(name) ?? [])]);
  };
  return { element, update };
}

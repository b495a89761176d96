"""GraphML and GML, as the Internet Topology Zoo (Knight et al., 2011) and NetworkX write them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from fairlane.formats.markup import Element
from fairlane.formats.sketch import Edge, Sketch
from fairlane.formats.speeds import speed_in
from fairlane.model.errors import InputError
from fairlane.model.units import parse_rate

_UNITS = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def read_graphml(root: Element, file: str) -> Sketch:
    keys = {key.attributes.get("id"): key for key in root.find_all("key")}
    names = {i: key.attributes.get("attr.name", i or "").lower() for i, key in keys.items()}
    defaults = {
        (key.attributes.get("for", "all"), names[i]): key.value("default")
        for i, key in keys.items()
        if key.value("default")
    }

    def data(element: Element, *wanted: str) -> dict[str, str]:
        values = {
            name: defaults.get((element.tag, name)) or defaults.get(("all", name), "")
            for name in wanted
        }
        for item in element.find_all("data"):
            key = item.attributes.get("key", "")
            values[names.get(key, key.lower())] = item.text.strip()
        return values

    graph = _only_graph(root, file)
    for unsupported in (*graph.find_all("hyperedge"), *graph.find_all("node", "graph")):
        raise InputError("hyperedges and nested graphs are not supported", file, unsupported.line)
    sketch = Sketch(file, Path(file).stem)
    for node in graph.find_all("node"):
        identifier, values = node.attributes.get("id", ""), data(node, "label", "name")
        sketch.add_node(identifier, _label(values, identifier), node.line)
    directed = graph.attributes.get("edgedefault", "").lower() == "directed"
    for edge in graph.find_all("edge"):
        ends = edge.attributes.get("source", ""), edge.attributes.get("target", "")
        capacity = _capacity(sketch, data(edge, *_CAPACITY_KEYS), edge.line)
        one_way = edge.attributes.get("directed", str(directed)).lower() == "true"
        sketch.edges.append(Edge(*ends, capacity, edge.line, one_way))
    return sketch


def read_gml(root: Element, file: str) -> Sketch:
    graph = _only_graph(root, file)
    sketch = Sketch(file, Path(file).stem)
    for node in graph.find_all("node"):
        values = {child.tag: child.text.strip() for child in node.children}
        sketch.add_node(node.value("id"), _label(values, node.value("id")), node.line)
    directed = graph.value("directed") == "1"
    for edge in graph.find_all("edge"):
        capacity = _capacity(sketch, {c.tag: c.text.strip() for c in edge.children}, edge.line)
        ends = edge.value("source"), edge.value("target")
        sketch.edges.append(Edge(*ends, capacity, edge.line, directed))
    return sketch


def _only_graph(root: Element, file: str) -> Element:
    graphs = root.find_all("graph")
    if len(graphs) != 1:
        raise InputError(f"expected one graph, found {len(graphs)}", file, root.line)
    return graphs[0]


def _label(values: Mapping[str, str], identifier: str) -> str:
    return values.get("label") or values.get("name") or ("" if identifier.isdigit() else identifier)


_CAPACITY_KEYS = (
    "linkspeedraw",
    "linkspeed",
    "linkspeedunits",
    "capacity",
    "bandwidth",
    "linklabel",
)


def _capacity(sketch: Sketch, values: Mapping[str, str], line: int) -> float | None:
    raw = sketch.amount(values.get("linkspeedraw", ""), 1, line)
    if raw:
        return raw
    unit = _UNITS.get(values.get("linkspeedunits", "").lower())
    if unit and values.get("linkspeed"):
        return sketch.amount(values["linkspeed"], unit, line)
    for key in ("capacity", "bandwidth"):
        if values.get(key):
            try:
                return sketch.amount(repr(parse_rate(values[key])), 1, line)
            except InputError as error:
                sketch.hint = f", or mend its {key!r} ({error.cause})"
    label = values.get("linklabel", "")
    speed = speed_in(label)
    if speed:
        sketch.speed_labels.append(label)
    elif label and not sketch.hint:
        sketch.hint = f" (a label such as {label[:40]!r} names no one speed)"
    return speed

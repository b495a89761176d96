"""A listing made the slow way, from records: for the stand-in, and as a reference."""

import math

import numpy as np

from fairlane.views.listing import Crossings, Listing
from fairlane.views.report import KINDS


def of_records(flows, tenant_of):
    classes, hosts, links, crossed = {}, {}, {}, []
    for row, flow in enumerate(flows):
        for path in flow["paths"]:
            nodes = [flow["src"], *path["switches"], flow["dst"]]
            names = ["->".join(nodes[:2]), *path["links"], "->".join(nodes[-2:])]
            rate = math.inf if path["rate"] is None else path["rate"]
            for link in zip(names, nodes, nodes[1:]):
                crossed.append((row, links.setdefault(link, len(links)), rate))
    table = np.array(crossed, float).reshape(-1, 3)
    traffic_class = [classes.setdefault(flow["traffic_class"], len(classes)) for flow in flows]
    src = [hosts.setdefault(flow["src"], len(hosts)) for flow in flows]
    dst = [hosts.setdefault(flow["dst"], len(hosts)) for flow in flows]
    return Listing(
        list(classes),
        list(hosts),
        lambda: list(links),
        tenant_of,
        np.arange(len(flows)),
        np.array(traffic_class, np.intp),
        np.array(src, np.intp),
        np.array(dst, np.intp),
        np.array([KINDS.index(flow["kind"]) for flow in flows], np.intp),
        np.array([flow["measured"] for flow in flows], float),
        np.array([math.inf if flow["rate"] is None else flow["rate"] for flow in flows], float),
        np.array([flow["reserved"] > 0 for flow in flows], bool),
        np.array([not flow["admitted"] for flow in flows], bool),
        np.array([flow["bottleneck"] == "max" for flow in flows], bool),
        np.array([flow["bottleneck"] == "demand" for flow in flows], bool),
        lambda: Crossings(table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2]),
    )

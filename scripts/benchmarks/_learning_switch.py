"""The baseline of `connections`: a plain reactive learning switch, with a rule for each connection.

It runs on the same os-ken and the same hub as Fairlane. `serve` takes `--listen HOST:PORT`.
"""

from __future__ import annotations

import sys

from fairlane.runtime import framework
from fairlane.runtime.framework import events, handler
from fairlane.runtime.settings import address


def serve() -> None:
    framework.hub.patch(thread=False)
    from os_ken.lib.packet import ethernet, ipv4, packet, tcp
    from os_ken.ofproto import ofproto_v1_3 as ofp
    from os_ken.ofproto import ofproto_v1_3_parser as parser

    def add_rule(datapath, priority, match, actions):
        apply = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
        datapath.send_msg(
            parser.OFPFlowMod(datapath, priority=priority, match=match, instructions=apply)
        )

    class LearningSwitch(framework.App):
        OFP_VERSIONS = (ofp.OFP_VERSION,)

        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.ports = {}

        @handler.set_ev_cls(events.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
        def connected(self, event):
            ask = parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)
            add_rule(event.msg.datapath, 0, parser.OFPMatch(), [ask])

        @handler.set_ev_cls(events.EventOFPPacketIn, handler.MAIN_DISPATCHER)
        def packet_in(self, event):
            message, datapath = event.msg, event.msg.datapath
            frame, came = packet.Packet(message.data), message.match["in_port"]
            link, ip, segment = map(frame.get_protocol, (ethernet.ethernet, ipv4.ipv4, tcp.tcp))
            self.ports[datapath.id, link.src] = came
            port = self.ports.get((datapath.id, link.dst), ofp.OFPP_FLOOD)
            actions = [parser.OFPActionOutput(port)]
            if ip and segment and port != ofp.OFPP_FLOOD:
                match = parser.OFPMatch(
                    eth_type=link.ethertype,
                    ip_proto=ip.proto,
                    ipv4_src=ip.src,
                    ipv4_dst=ip.dst,
                    tcp_src=segment.src_port,
                    tcp_dst=segment.dst_port,
                )
                add_rule(datapath, 1, match, actions)
            datapath.send_msg(
                parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, came, actions, message.data)
            )

    server = framework.hub.listen(address(sys.argv[-1], "--listen"))
    take = framework.host(LearningSwitch)
    while True:
        framework.hub.spawn(take, *server.accept())

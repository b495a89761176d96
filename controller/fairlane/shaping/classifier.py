"""The classic BPF program that picks a packet's queue.

It hashes the packet's 5-tuple. Known connections are told by that hash, at two instructions each,
and the others are spread by it. It reads only IP headers: the label in the destination address is
gone at a host's port, and the userspace datapath passes no priority.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping

#: Addresses, protocol and ports. Fragments have both ports 0, as switches see them.
FiveTuple = tuple[bytes, bytes, int, int, int]

#: `tc` has room for about 2,000 instructions in one message.
MAX_CONNECTIONS = 800
SPREAD_BITS = 5

_MIX = 0x9E3779B1
#: No longer than this, a frame that is not IP is ARP or a probe, and a TCP segment can be an ACK.
_SHORT = 160

#: `ld`, `ldh` and `ldb` read the packet, and `ldi` and `ldbi` do so past X. `ldm`, `ldxm` and `st`
#: use memory: cell 0 has the protocol, and cell 1 the ports.
_OPERATIONS = {
    **{"ld": 0x20, "ldh": 0x28, "ldb": 0x30, "ldi": 0x40, "ldbi": 0x50, "len": 0x80, "set": 0x00},
    **{"ldm": 0x60, "ldxm": 0x61, "st": 0x02, "setx": 0x01, "ihl": 0xB1, "tax": 0x07, "txa": 0x87},
    **{"add": 0x04, "mul": 0x24, "rsh": 0x74, "xorx": 0xAC, "ret": 0x06, "reta": 0x16},
    **{"jmp": 0x05, "jeq": 0x15, "jgt": 0x25, "jset": 0x45},
}
_STIR = f"xorx; mul {_MIX}; tax; rsh 15; xorx;"


def hash_of(connection: FiveTuple) -> int:
    """What the program computes."""
    src, dst, protocol, src_port, dst_port = connection
    value = protocol
    for word in (src_port << 16 | dst_port, *struct.unpack(f"!{len(src) // 2}I", src + dst)):
        value = (value ^ word) * _MIX & 0xFFFFFFFF
        value ^= value >> 15
    return value


def program(known: Mapping[FiveTuple, int], urgent: int, first_spread: int) -> str:
    """As `tc`'s bytecode. The other arguments are the ids of classes."""
    table = (f"jeq {hash_of(each)} next skip; ret {queue};" for each, queue in known.items())
    return _assemble(f"""
        set 0; st 1; ldh 12; jeq 0x8100 tagged next; jeq 0x88a8 tagged next;
        {_frame(14, urgent, first_spread)}
        tagged:; {_frame(18, urgent, first_spread)}
        hashed:; {"".join(table)}
        tax; ldm 0; jeq 1 ping next; jeq 58 ping next;
        txa; mul {_MIX}; rsh {32 - SPREAD_BITS}; add {first_spread}; reta;
        ping:; ret {urgent}
    """)


def _frame(ip: int, urgent: int, other: int) -> str:
    """For a frame whose IP header, if it has one, begins at `ip`."""
    v4, v6 = f"v4at{ip}", f"v6at{ip}"
    return f"""
        ldh {ip - 2}; jeq 0x0800 {v4} next; jeq 0x86dd {v6} next;
        len; jgt {_SHORT} skip next; ret {urgent}; ret {other};

        {v4}:; ldb {ip + 9}; st 0; ihl {ip}; ldh {ip + 6}; jset 0x3fff {v4}hash next;
        {_transport(v4, ip, urgent, range(ip + 12, ip + 20, 4))}

        {v6}:; ldb {ip + 6}; st 0; setx 40; jeq 44 next {v6}whole;
        ldb {ip + 40}; st 0; jmp 0 {v6}hash next;
        {v6}whole:; {_transport(v6, ip, urgent, range(ip + 8, ip + 40, 4))}
    """


def _transport(name: str, ip: int, urgent: int, addresses: range) -> str:
    """X holds the length of the IP header. This leaves the hash in A.

    A bare ACK is urgent. A short segment with data has PSH set too, and keeps its place.
    """
    return f"""
        ldm 0; jeq 17 {name}ports next; jeq 6 next {name}hash;
        len; jgt {_SHORT} {name}ports next; ldbi {ip + 13}; jeq 0x10 next skip; ret {urgent};
        {name}ports:; ldi {ip}; st 1;
        {name}hash:; ldm 0; ldxm 1; {_STIR}
        {"".join(f"tax; ld {at}; {_STIR}" for at in addresses)}
        jmp 0 hashed next;
    """


def _assemble(text: str) -> str:
    """A statement is a label, or an operation, an operand and where to go if true and if false."""
    places: dict[str, int] = {}
    code: list[list[str]] = []
    for words in filter(None, map(str.split, text.split(";"))):
        if words[0].endswith(":"):
            places[words[0][:-1]] = len(code)
        else:
            code.append(words + ["0", "next", "next"][len(words) - 1 :])
    numbers = [str(len(code))]
    for following, (operation, operand, *labels) in enumerate(code, 1):
        places.update(next=following, skip=following + 1)
        yes, no = (places[label] - following for label in labels)
        fields = (0, 0, yes) if operation == "jmp" else (yes, no, int(operand, 0))
        numbers.append(" ".join(map(str, (_OPERATIONS[operation], *fields))))
    return ",".join(numbers)

"""Reads the IP packets of a pcap or pcapng capture, plain or gzipped, in bounded memory."""

from __future__ import annotations

import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fairlane.model.errors import InputError
from fairlane.simulation.studies.sharing_trace import Packet

#: Wireshark's own limit on a block. A longer record is a damaged length field.
MAX_RECORD = 16 << 20
#: Reading stops after this much, so that a small gzip file cannot keep it going for hours.
MAX_BYTES = 4 << 30
MAX_INTERFACES = 4096

_PCAP_TICKS = {0xA1B2C3D4: 1e-6, 0xA1B23C4D: 1e-9}
_SECTION = b"\n\r\r\n"
#: For each link type: where its EtherType is (None: it has none), and its header's length.
_LINK_HEADERS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked, as from `tcpdump -i any`
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # raw IP
}
_VLAN, _IP = (b"\x81\x00", b"\x88\xa8"), (b"\x08\x00", b"\x86\xdd")
_IPV6_OPTIONS, _TCP = (0, 43, 60), 6


class _Frame(NamedTuple):
    time: float
    #: On the wire. `data` may be only its first bytes.
    size: int
    link_type: int
    data: bytes


def read_capture(path: Path, limit: int) -> list[Packet]:
    """The IP packets among the first `limit` records, in the file's order.

    A capture that stops in the middle of a record, as a killed tcpdump leaves it, is read up to
    there. TCP fragments after the first have no ports, and count as connectionless.
    """
    packets: list[Packet] = []
    calls: dict[bytes, int] = {}
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            for frame in islice(_frames(_Source(stream)), limit):
                datagram = _datagram(frame) if frame else None
                if frame and datagram:
                    key = _connection(datagram)
                    call = None if key is None else calls.setdefault(key, len(calls))
                    packets.append(Packet(frame.time, max(frame.size, len(frame.data)), call))
    except EOFError:
        pass
    except InputError as error:
        raise InputError(error.cause, str(path)) from None
    except (struct.error, zlib.error, gzip.BadGzipFile):
        raise InputError(f"damaged after {len(packets)} IP packets", str(path)) from None
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}", str(path)) from None
    if not packets:
        raise InputError("the capture holds no IP packets", str(path))
    return packets


class _Source:
    def __init__(self, stream: BufferedIOBase) -> None:
        self._stream, self._position = stream, 0

    def take(self, count: int) -> bytes:
        if not 0 <= count <= MAX_RECORD:
            raise InputError(f"damaged at byte {self._position}: a record of impossible length")
        data = self._stream.read(count)
        self._position += count
        if len(data) < count or self._position > MAX_BYTES:
            raise EOFError
        return data


def _frames(source: _Source) -> Iterator[_Frame | None]:
    """A frame for each record, or None for a record that holds none."""
    magic = source.take(4)
    if magic == _SECTION:
        return _pcapng_frames(source)
    for order in "<>":
        tick = _PCAP_TICKS.get(struct.unpack(order + "I", magic)[0])
        if tick:
            return _pcap_frames(source, order, tick)
    raise InputError("not a pcap or pcapng capture; make one with `tcpdump -w FILE`")


def _pcap_frames(source: _Source, order: str, tick: float) -> Iterator[_Frame]:
    link_type = struct.unpack(order + "16xI", source.take(20))[0] & 0xFFFF
    while True:
        seconds, ticks, captured, size = struct.unpack(order + "4I", source.take(16))
        yield _Frame(seconds + ticks * tick, size, link_type, source.take(captured))


def _pcapng_frames(source: _Source) -> Iterator[_Frame | None]:
    kind, order = _SECTION, "<"
    interfaces: list[tuple[int, float]] = []
    while True:
        head = source.take(8)
        if kind == _SECTION:
            order, interfaces = "<" if head[4:] == b"\x4d\x3c\x2b\x1a" else ">", []
        number, length = struct.unpack(order + "2I", kind + head[:4])
        body = (head[4:] + source.take(length - 12))[:-4]
        frame = None
        if number == 1 and len(interfaces) < MAX_INTERFACES:
            interfaces.append((struct.unpack_from(order + "H", body)[0], _tick(body[8:], order)))
        elif number == 6:
            interface, high, low, captured, size = struct.unpack_from(order + "5I", body)
            if interface >= len(interfaces):
                raise InputError(f"damaged: a packet names the unknown interface {interface}")
            link_type, tick = interfaces[interface]
            frame = _Frame((high << 32 | low) * tick, size, link_type, body[20 : 20 + captured])
        yield frame
        kind = source.take(4)


def _tick(options: bytes, order: str) -> float:
    """The unit of an interface's time stamps, from its if_tsresol option."""
    at = 0
    while at + 4 < len(options):
        code, length = struct.unpack_from(order + "2H", options, at)
        if code == 9:
            return (2.0 if options[at + 4] & 0x80 else 10.0) ** -(options[at + 4] & 0x7F)
        if code == 0:
            break
        at += 4 + length + -length % 4
    return 1e-6


def _datagram(frame: _Frame) -> bytes | None:
    if frame.link_type not in _LINK_HEADERS:
        raise InputError(
            f"link type {frame.link_type} is not supported; use Ethernet, Linux cooked or raw IP"
        )
    type_at, start = _LINK_HEADERS[frame.link_type]
    data = frame.data
    if type_at is not None:
        while data[type_at : type_at + 2] in _VLAN and start < 64:
            type_at, start = start + 2, start + 4
        if data[type_at : type_at + 2] not in _IP:
            return None
    return data[start:] if len(data) >= start + 20 and data[start] >> 4 in (4, 6) else None


def _connection(ip: bytes) -> bytes | None:
    """The addresses and ports of a TCP packet."""
    if ip[0] >> 4 == 4:
        if ip[6] & 0x1F or ip[7]:
            return None
        protocol, addresses, at = ip[9], ip[12:20], 4 * (ip[0] & 0x0F)
    else:
        protocol, addresses, at = ip[6], ip[8:40], 40
        while protocol in _IPV6_OPTIONS and at + 2 <= len(ip):
            protocol, at = ip[at], at + 8 * (ip[at + 1] + 1)
    return addresses + ip[at : at + 4] if protocol == _TCP else None

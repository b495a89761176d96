"""What the controller and a splitter say to each other, in frames on the service port.

Both kinds of frame are known by their destination address as well as their EtherType. The switch
overwrites the destination of everything that a host sends through a splitter, so a host can forge
neither.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Union

#: IEEE 802's first EtherType for local experiments.
ETHERTYPE = 0x88B5
HEARTBEAT_INTERVAL = 0.1
TAG_BITS = 20
MAX_LABELS = 255
SPLITTINGS = ("wfr", "round-robin", "random")

# Bridges never forward this group address, so a stray frame ends at the first one that it meets.
_LINK_LOCAL = bytes.fromhex("0180c200000e")
_VERSION = 1


def _preamble(source: str, kind: bytes) -> bytes:
    return _LINK_LOCAL + bytes.fromhex(source) + struct.pack("!H3sB", ETHERTYPE, kind, _VERSION)


_CONFIG = _preamble("02666c737001", b"FLC")
_HEARTBEAT = _preamble("02666c737002", b"FLH")

_PART = struct.Struct("!QIHHH")  # generation, checksum of the whole, index, parts, length
_INGRESS = struct.Struct("!c6sI??ddB")  # kind, address, tag, resequence, mark, rates, paths
_PATH = struct.Struct("!6sd")  # label, weight
_BASELINE = struct.Struct("!cBQ")  # kind, splitting, seed; it follows its flow's paths
_EGRESS = struct.Struct("!cI6s6s")  # kind, tag, source, deliver
_PART_BYTES = 1400
_MAX_PARTS = 4096
_SHORTEST_FRAME = 60


@dataclass(frozen=True)
class Ingress:
    """A flow to split. Its frames arrive addressed to `address`, and leave with one of `labels`."""

    address: bytes
    labels: tuple[bytes, ...]
    #: In any unit. If all are 0, the first path takes everything.
    weights: tuple[float, ...]
    tag: int = 0
    #: Number the frames, for the splitter at the egress that has an `Egress` of this tag.
    resequence: bool = False
    #: Colour green up to `reserved` bit/s, yellow up to `fair` bit/s in all, and red above.
    mark: bool = False
    reserved: float = 0.0
    fair: float = math.inf
    #: One of SPLITTINGS. Only `random` uses the seed.
    splitting: str = "wfr"
    seed: int = 0

    def __post_init__(self) -> None:
        _check_names(self.tag, self.address, *self.labels)
        if not 1 <= len(self.labels) == len(self.weights) <= MAX_LABELS:
            raise ValueError(f"a flow needs 1 to {MAX_LABELS} labels, and a weight for each")
        if not (all(weight >= 0 for weight in self.weights) and sum(self.weights) < math.inf):
            raise ValueError(f"weights must be finite and not negative: {self.weights}")
        if not (self.reserved >= 0 and self.fair >= 0):
            raise ValueError(f"rates must not be negative: {self.reserved}, {self.fair}")
        if self.splitting not in SPLITTINGS:
            raise ValueError(f"splitting is one of {', '.join(SPLITTINGS)}: {self.splitting}")


@dataclass(frozen=True)
class Egress:
    """A flow to put back in order. Its frames leave from `source`, addressed to `deliver`."""

    tag: int
    source: bytes
    deliver: bytes

    def __post_init__(self) -> None:
        _check_names(self.tag, self.source, self.deliver)


Entry = Union[Ingress, Egress]


@dataclass(frozen=True)
class Heartbeat:
    """A splitter's sign of life. The counters are of frames, since the process started."""

    #: The configuration in force; 0 if there is none.
    generation: int = 0
    #: Given a path.
    split: int = 0
    #: Passed on by the resequencer, at once or after a wait.
    delivered: int = 0
    #: Made to wait for an earlier frame.
    held: int = 0
    #: Arrived after the resequencer had given up on them, and passed on out of order.
    late: int = 0
    #: Given up on by the resequencer.
    missing: int = 0
    #: Of no configured flow, and discarded.
    unknown: int = 0
    #: Lost because the splitter could not keep up, or could not send them.
    dropped: int = 0


_COUNTERS = struct.Struct(f"!{len(fields(Heartbeat))}Q")


def _check_names(tag: int, *addresses: bytes) -> None:
    if not 0 <= tag < 1 << TAG_BITS:
        raise ValueError(f"a tag has {TAG_BITS} bits: {tag}")
    if any(len(address) != 6 for address in addresses):
        raise ValueError("addresses and labels have 6 bytes")


def heartbeat_frame(heartbeat: Heartbeat) -> bytes:
    return _HEARTBEAT + _COUNTERS.pack(*astuple(heartbeat))


def read_heartbeat(frame: bytes) -> Heartbeat | None:
    """The heartbeat in a frame, or None if it is anything else."""
    if frame[: len(_HEARTBEAT)] != _HEARTBEAT or len(frame) < len(_HEARTBEAT) + _COUNTERS.size:
        return None
    return Heartbeat(*_COUNTERS.unpack_from(frame, len(_HEARTBEAT)))


def config_frames(generation: int, entries: Sequence[Entry]) -> list[bytes]:
    """A whole configuration, as frames that may arrive in any order and more than once.

    A splitter outlives its controller, so a new controller should not count generations from 1:
    it would take the old configuration for its own.
    """
    if not 0 < generation < 1 << 64:
        raise ValueError(f"a generation is a 64-bit number above 0: {generation}")
    body = b"".join(map(_encode, entries))
    parts = [body[at : at + _PART_BYTES] for at in range(0, len(body), _PART_BYTES)] or [b""]
    if len(parts) > _MAX_PARTS:
        raise ValueError(f"{len(entries)} flows are too many for one splitter")
    checksum = zlib.crc32(body)
    frames = (
        _CONFIG + _PART.pack(generation, checksum, index, len(parts), len(part)) + part
        for index, part in enumerate(parts)
    )
    return [frame.ljust(_SHORTEST_FRAME, b"\0") for frame in frames]


def is_config(frame: bytes | bytearray) -> bool:
    return frame.startswith(_CONFIG)


class ConfigReader:
    """Gathers the frames of one configuration at a time."""

    def __init__(self) -> None:
        self._gathering: tuple[int, int, int] | None = None
        self._parts: dict[int, bytes] = {}

    def read(self, frame: bytes) -> tuple[int, list[Entry]] | None:
        """The generation and its entries, if this frame completes a sound configuration."""
        start = len(_CONFIG) + _PART.size
        if not is_config(frame) or len(frame) < start:
            return None
        generation, checksum, index, count, length = _PART.unpack_from(frame, len(_CONFIG))
        if not (generation and index < count <= _MAX_PARTS):
            return None
        if length > min(_PART_BYTES, len(frame) - start):
            return None
        if self._gathering != (generation, checksum, count):
            self._gathering, self._parts = (generation, checksum, count), {}
        self._parts[index] = frame[start : start + length]
        if len(self._parts) < count:
            return None
        body = b"".join(self._parts[index] for index in range(count))
        self._parts = {}
        try:
            return (generation, _decode(body)) if zlib.crc32(body) == checksum else None
        except (ValueError, IndexError, struct.error):
            return None


def _encode(entry: Entry) -> bytes:
    if isinstance(entry, Egress):
        return _EGRESS.pack(b"E", entry.tag, entry.source, entry.deliver)
    settings = (entry.tag, entry.resequence, entry.mark, entry.reserved, entry.fair)
    paths = b"".join(map(_PATH.pack, entry.labels, entry.weights))
    flow = _INGRESS.pack(b"I", entry.address, *settings, len(entry.labels)) + paths
    # A record of its own, so that a splitter older than its controller still understands PWFR.
    way = SPLITTINGS.index(entry.splitting)
    return flow + _BASELINE.pack(b"B", way, entry.seed % 2**64) if way else flow


def _decode(body: bytes) -> list[Entry]:
    entries: list[Entry] = []
    at = 0
    while at < len(body):
        kind = body[at : at + 1]
        if kind == b"E":
            entries.append(Egress(*_EGRESS.unpack_from(body, at)[1:]))
            at += _EGRESS.size
        elif kind == b"I":
            _, address, *settings, count = _INGRESS.unpack_from(body, at)
            at += _INGRESS.size
            paths = [_PATH.unpack_from(body, at + n * _PATH.size) for n in range(count)]
            at += count * _PATH.size
            labels = tuple(label for label, _ in paths)
            weights = tuple(weight for _, weight in paths)
            entries.append(Ingress(address, labels, weights, *settings))
        elif kind == b"B" and entries and isinstance(entries[-1], Ingress):
            _, way, seed = _BASELINE.unpack_from(body, at)
            at += _BASELINE.size
            entries[-1] = replace(entries[-1], splitting=SPLITTINGS[way], seed=seed)
        else:
            raise ValueError(f"unknown kind of entry: {kind!r}")
    return entries

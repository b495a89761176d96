"""The splitter's end of a service port: a tap device of its own, or an interface that exists."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
import struct
import sys
from abc import ABC, abstractmethod

from fairlane.model.errors import FairlaneError, InputError

_LARGEST_FRAME = 1 << 16
_NAME_BYTES = 15
# Jumbo frames pass, and the service port never lowers its bridge's MTU.
_TAP_MTU = 9216
# Enough to outlast 100 ms without a CPU at a few hundred Mb/s.
_TAP_QUEUE = 4096
_SOCKET_BUFFER = 8 << 20

# From the Linux headers; Python's socket module lacks them.
_TUNSETIFF = 0x400454CA
_IFF_UP, _IFF_NOARP = 0x1, 0x80
_IFF_TAP, _IFF_NO_PI, _IFF_TUN_EXCL = 0x2, 0x1000, 0x8000
_SIOCSIFFLAGS, _SIOCSIFMTU, _SIOCSIFTXQLEN = 0x8914, 0x8922, 0x8943
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SOL_PACKET, _ETH_P_ALL = 263, 3
_PACKET_ADD_MEMBERSHIP, _PACKET_MR_PROMISC = 1, 1
_PACKET_STATISTICS, _PACKET_AUXDATA = 6, 8
_VLAN_VALID, _VLAN_TPID_VALID = 0x10, 0x40
_AUXDATA = struct.Struct("I12xHH")  # status, VLAN TCI, VLAN TPID


class Port(ABC):
    """Carries whole Ethernet frames, and never blocks."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name = name
        self.descriptor = descriptor
        self._index = socket.if_nametoindex(name)
        self._unsent = 0

    @abstractmethod
    def receive(self) -> bytes:
        """The next frame. Raises OSError if there is none."""

    @abstractmethod
    def _overflowed(self) -> int:
        """How many frames the kernel has dropped for want of room in our queue."""

    def send(self, frame: bytes | bytearray) -> None:
        try:
            os.write(self.descriptor, frame)
        except OSError as error:
            self._failed(error, len(frame))

    def _failed(self, error: OSError, size: int) -> None:
        self._unsent += 1

    def dropped(self) -> int:
        return self._unsent + self._overflowed()

    def exists(self) -> bool:
        """False once the interface is gone, even if another has taken its name."""
        try:
            socket.if_indextoname(self._index)
        except OSError:
            return False
        return True


class TapPort(Port):
    """A new interface, which vanishes with the process and so tells the switch of its death.

    A tap device claims no offloads, so the kernel hands over finished frames with their VLAN tags.
    """

    def __init__(self, name: str) -> None:
        _check_name(name)
        try:
            descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            _set(descriptor, _TUNSETIFF, name, "H", _IFF_TAP | _IFF_NO_PI | _IFF_TUN_EXCL)
            # Without IPv6 in the kernel there is no such file, and no noise to prevent.
            with (
                contextlib.suppress(OSError),
                open(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6", "w") as setting,
            ):
                setting.write("1")
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
                _set(control.fileno(), _SIOCSIFMTU, name, "i", _TAP_MTU)
                _set(control.fileno(), _SIOCSIFTXQLEN, name, "i", _TAP_QUEUE)
                _set(control.fileno(), _SIOCSIFFLAGS, name, "H", _IFF_UP | _IFF_NOARP)
        except OSError as error:
            raise _refusal(f"create the tap device {name}", error) from None
        super().__init__(name, descriptor)

    def receive(self) -> bytes:
        return os.read(self.descriptor, _LARGEST_FRAME)

    def _overflowed(self) -> int:
        counters = interface_counters(self.name)
        return counters[1] if counters else 0


class SocketPort(Port):
    """An interface that leads to the switch: a network card, or one end of a veth pair."""

    def __init__(self, name: str) -> None:
        _check_name(name)
        try:
            index = socket.if_nametoindex(name)
        except OSError:
            raise InputError(f"there is no interface {name!r}") from None
        try:
            # Protocol 0 receives nothing until `bind` has named the one interface to listen on.
            self._socket = raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            raw.setblocking(False)
            raw.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
            membership = struct.pack("iH10x", index, _PACKET_MR_PROMISC)
            raw.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, membership)
            for forced, capped in (
                (_SO_RCVBUFFORCE, socket.SO_RCVBUF),
                (_SO_SNDBUFFORCE, socket.SO_SNDBUF),
            ):
                raw.setsockopt(socket.SOL_SOCKET, capped, _SOCKET_BUFFER)
                with contextlib.suppress(PermissionError):
                    raw.setsockopt(socket.SOL_SOCKET, forced, _SOCKET_BUFFER)
            raw.bind((name, _ETH_P_ALL))
        except OSError as error:
            raise _refusal(f"open {name}", error) from None
        self._room = socket.CMSG_SPACE(_AUXDATA.size)
        self._overflow = 0
        self._warned = False
        super().__init__(name, raw.fileno())

    def receive(self) -> bytes:
        while True:
            frame, ancillary, _, sender = self._socket.recvmsg(_LARGEST_FRAME, self._room)
            if sender[2] != socket.PACKET_OUTGOING:
                break
        # The kernel moves the outer VLAN tag out of the frame, into these data.
        status, tci, tpid = _AUXDATA.unpack_from(ancillary[0][2])
        if status & _VLAN_VALID:
            tag = struct.pack("!HH", tpid if status & _VLAN_TPID_VALID else 0x8100, tci)
            return frame[:12] + tag + frame[12:]
        return frame

    def _failed(self, error: OSError, size: int) -> None:
        super()._failed(error, size)
        if error.errno == errno.EMSGSIZE and not self._warned:
            self._warned = True
            print(
                f"fairlane: warning: a frame of {size} bytes does not fit {self.name}: raise its "
                "MTU, and turn off gro and lro on it and tx offload at its other end (ethtool -K)",
                file=sys.stderr,
            )

    def _overflowed(self) -> int:
        # Reading the statistics resets them.
        statistics = self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8)
        self._overflow += struct.unpack("II", statistics)[1]
        return self._overflow


def interface_counters(name: str) -> tuple[int, int] | None:
    """Frames that an interface has received, and that it has failed to send. None if it is absent.

    /proc follows the network namespace of the process; /sys follows that of whoever mounted it.
    """
    with open("/proc/net/dev", errors="replace") as table:
        for line in table:
            interface, _, numbers = line.partition(":")
            if interface.strip() == name:
                columns = numbers.split()
                return int(columns[1]), int(columns[11])
    return None


def _check_name(name: str) -> None:
    legal = name.isprintable() and not set(name) & set(" /:%") and name not in ("", ".", "..")
    if not legal or len(name.encode()) > _NAME_BYTES:
        raise InputError(
            f"{name!r} is no interface name: at most {_NAME_BYTES} characters, "
            "without space, '/', ':' or '%'"
        )


def _set(descriptor: int, request: int, name: str, layout: str, value: int) -> None:
    fcntl.ioctl(descriptor, request, struct.pack(f"16s{layout}", name.encode(), value).ljust(40))


def _refusal(action: str, error: OSError) -> FairlaneError:
    hints = {
        errno.EPERM: "; run as root",
        errno.EACCES: "; run as root",
        errno.ENOENT: "; this machine lacks /dev/net/tun",
        errno.EBUSY: "; an interface of that name exists",
    }
    return FairlaneError(f"cannot {action}: {error.strerror}{hints.get(error.errno or 0, '')}")

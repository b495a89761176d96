"""Moves frames between a port and the data path, and sends the heartbeat."""

from __future__ import annotations

import select
import time
from collections.abc import Callable

from fairlane.splitter.datapath import Datapath
from fairlane.splitter.ports import Port
from fairlane.splitter.protocol import HEARTBEAT_INTERVAL, heartbeat_frame

# Frames between looks at the timers: a flood must not silence the heartbeat.
_BATCH = 64
# Asking the kernel for its drops takes as long as many frames do.
_DROPS_INTERVAL = 1.0


def serve(port: Port, wanted: Callable[[], bool] = lambda: True) -> None:
    """Run until the interface is gone, or `wanted` says no."""
    datapath = Datapath(port.send)
    receive, handle, clock = port.receive, datapath.receive, time.monotonic
    poller = select.poll()
    poller.register(port.descriptor, select.POLLIN)
    next_beat = next_count = 0.0
    announced = dropped = 0
    while True:
        now = clock()
        if now >= datapath.deadline:
            datapath.expire(now)
        # A new configuration is confirmed at once, since traffic waits for that.
        if now >= next_beat or datapath.generation != announced:
            if not (port.exists() and wanted()):
                return
            if now >= next_count:
                dropped, next_count = port.dropped(), now + _DROPS_INTERVAL
            port.send(heartbeat_frame(datapath.heartbeat(dropped)))
            announced, next_beat = datapath.generation, now + HEARTBEAT_INTERVAL
        if not poller.poll(1000 * (min(next_beat, datapath.deadline) - now)):
            continue
        now = clock()
        try:
            for _ in range(_BATCH):
                handle(receive(), now)
        except BlockingIOError:
            pass
        except OSError:
            # The interface is down, and may come back, or is gone, which the next beat finds.
            time.sleep(0.001)
            next_beat = next_beat if port.exists() else 0.0

"""Moves frames between a port and the data path, and sends the heartbeat."""

from __future__ import annotations

import select
import time
from collections import deque
from collections.abc import Callable

from fairlane.splitter.datapath import Datapath
from fairlane.splitter.ports import Port
from fairlane.splitter.protocol import HEARTBEAT_INTERVAL, heartbeat_frame

# Frames between looks at the timers: a flood must not silence the heartbeat.
_BATCH = 32
# The resequencer can release hundreds of frames at once, but Open vSwitch's socket holds about 90.
# So, beyond one frame for each that arrives, only this many leave in each step.
_BACKLOG_FRAMES, _BACKLOG_STEP = 16, 0.001
# Asking the kernel for its drops takes as long as many frames do.
_DROPS_INTERVAL = 1.0


def serve(port: Port, wanted: Callable[[], bool] = lambda: True) -> None:
    """Run until the interface is gone, or `wanted` says no."""
    outbox: deque[bytearray] = deque()
    datapath = Datapath(outbox.append)
    poller = select.poll()
    poller.register(port.descriptor, select.POLLIN)
    next_beat = next_count = next_step = 0.0
    announced = dropped = allowance = 0
    while True:
        now = time.monotonic()
        if now >= datapath.deadline:
            datapath.expire(now)
        if len(outbox) > allowance and now >= next_step:
            allowance, next_step = allowance + _BACKLOG_FRAMES, now + _BACKLOG_STEP
        for _ in range(min(allowance, len(outbox))):
            port.send(outbox.popleft())

        # A new configuration is confirmed at once, since traffic waits for that.
        if now >= next_beat or datapath.generation != announced:
            if not (port.exists() and wanted()):
                return
            if now >= next_count:
                dropped, next_count = port.dropped(), now + _DROPS_INTERVAL
            port.send(heartbeat_frame(datapath.heartbeat(dropped)))
            announced, next_beat = datapath.generation, now + HEARTBEAT_INTERVAL

        wake = min(next_step if outbox else next_beat, datapath.deadline)
        allowance = _take(port, datapath) if poller.poll(1000 * max(0, wake - now)) else 0


def _take(port: Port, datapath: Datapath) -> int:
    """Give the data path a batch of the frames that wait, and say how many."""
    now = time.monotonic()
    for taken in range(_BATCH):
        try:
            frame = port.receive()
        except BlockingIOError:
            return taken
        except OSError:
            # The interface is down, and may come back, or is gone, which the next beat finds.
            time.sleep(_BACKLOG_STEP)
            return taken
        datapath.receive(frame, now)
    return _BATCH

import socket
import time
from collections import deque

from fairlane.splitter.datapath import Datapath
from fairlane.splitter.loop import serve
from fairlane.splitter.protocol import Egress, Ingress, config_frames, read_heartbeat

ADDRESS, LEFT, RIGHT, SOURCE, DELIVER = (bytes([0, 9, 0, 0, 0, n]) for n in range(5))
FLOW = Ingress(ADDRESS, (LEFT, RIGHT), (1.0, 1.0), tag=7, resequence=True)


class ScriptedPort:
    """Always readable. It gives the scripted frames, then `endless` or nothing."""

    def __init__(self, frames, endless=None):
        self.frames, self.endless = deque(frames), endless
        self.sent, self.times, self.heartbeats = [], [], []

    def serve_until(self, done):
        ours, theirs = socket.socketpair()
        with ours, theirs:
            theirs.send(b"ready")
            self.descriptor = ours.fileno()
            serve(self, lambda: not done())

    def receive(self):
        if not (self.frames or self.endless):
            raise BlockingIOError
        return self.frames.popleft() if self.frames else self.endless

    def send(self, frame):
        if heartbeat := read_heartbeat(frame):
            self.heartbeats.append(heartbeat)
        else:
            self.sent.append(frame)
            self.times.append(time.monotonic())

    def exists(self):
        return True

    def dropped(self):
        return 0


def test_a_flood_does_not_silence_the_heartbeat():
    port = ScriptedPort(config_frames(5, [FLOW]), endless=ADDRESS + bytes(54))
    port.serve_until(lambda: len(port.heartbeats) == 3)
    assert [heartbeat.generation for heartbeat in port.heartbeats] == [0, 5, 5]
    assert port.heartbeats[2].split > port.heartbeats[1].split


def test_frames_that_waited_for_a_dead_path_all_leave_but_not_in_one_burst():
    stamped = []
    ingress = Datapath(stamped.append)
    ingress.configure(1, [FLOW])
    for number in range(1000):
        ingress.receive(ADDRESS + SOURCE + number.to_bytes(48, "big"), 0.0)
    survivors = [bytes(frame) for frame in stamped if frame.startswith(LEFT)]
    port = ScriptedPort(config_frames(1, [Egress(7, SOURCE, DELIVER)]) + survivors)
    port.serve_until(lambda: len(port.sent) == len(survivors))
    assert port.sent == [DELIVER + SOURCE + frame[12:] for frame in survivors]
    assert port.times[-1] - port.times[1] > 0.01

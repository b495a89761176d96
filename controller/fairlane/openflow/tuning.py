"""The numbers that were chosen rather than given, each with its reason. Times are in seconds."""

# The process

#: The longest that a thread keeps Python's lock from another. The hub gives the lock up at each
#: call on a socket, and makes about a thousand of them when 200 switches answer at once.
THREAD_SLICE = 1e-4
#: A collection stops all threads. With these, the young ones walk at most 80,000 objects, and a
#: full one, which would walk every rule, hardly ever comes.
GC_THRESHOLDS = 20_000, 2, 10_000
#: Open connections to the API. Each costs a descriptor and a green thread.
MAX_API_CLIENTS = 1024

# The loop

#: The beat of all that waits for a time rather than an event, such as a probe.
TICK = 0.05
#: The slower beat of housekeeping: unused paths, splitters and stored reservations.
UPKEEP = 0.25
#: Packets that may wait from one switch, so that one switch's flood cannot crowd out the others.
PACKET_BACKLOG = 2048
#: Packets that are handled before rounds and messages get a turn.
PACKET_BATCH = 512
#: At the start, the network is taken as it is once no switch has connected for this long.
LATECOMERS = 2.0
#: After a restart, how long to wait for all switches. Open vSwitch calls again within 8 s.
ADOPTION_PATIENCE = 10.0

# Switches

#: A switch that has been silent for the first time is asked something. After the second it is
#: hung up on: Open vSwitch calls again within 8 s.
SWITCH_QUIET, SWITCH_DEAD = 2.0, 8.0
#: A switch that has left, or an unlisted host whose port is down, may come back for this long.
FORGET = 60.0
#: Another controller renews its claim every second, so after this long it has stopped.
RIVAL_LEASE = 3.5
#: How long one switch may hold up a change for all the others.
BARRIER_PATIENCE = 1.0
#: Every switch is audited this often, so that what someone deletes is soon back.
AUDIT_PERIOD = 3.0
#: The rules that audits may read back in that time, for about 2% of a core. Switches beyond
#: that only count their rules, and are read in turn or when the count is wrong.
AUDIT_RULES = 60_000
#: A path that nothing uses stays this long, for the packets that are on their way.
PATH_LINGER = 2.0
#: Packets per second, and burst, that one port may send the controller: copies of packets that
#: were forwarded, which can be missed, and packets that were held back, which had better not.
PORT_COPIES, PORT_MISSES = (100, 100), (300, 300)
#: A link with no capacity is reported only after its shaper has had this long to be read.
SHAPER_PATIENCE = 2.0

# Meters and floods

#: In kilobits: a deep bucket holds at least TCP's first window, and any a jumbo frame. One that
#: cannot pay for an offloaded packet whole would drop them all.
LEAST_DEEP_BUCKET, LEAST_SHALLOW_BUCKET, LEAST_OFFLOADED_BUCKET = 24 * 8, 10 * 8, 3 * 66 * 8
#: The bucket for all that a switch floods holds at least a few jumbo frames.
LEAST_FLOOD_BUCKET = 200
#: How much wider a flow's own meter is than that of its known datagrams, so that a new
#: connection's first packet finds room.
WHOLE_WIDER = 1.005
#: The most of an idle link that floods get, so that a new flow can still get through.
FLOODS_MOST = 0.95
#: What ARP and neighbour discovery get besides, and the least of either limit.
NEIGHBOUR_SHARE, FLOODS_LEAST = 0.02, 256e3
#: A change refills the meter's bucket, so a limit that moves by less than this is left alone.
FLOODS_FALL, FLOODS_RISE = 0.97, 1.1
#: The time between readings, and the rate below which floods are not worth taking off the links.
FLOODS_PERIOD, FLOODS_NOISE = 1.0, 32e3

# Splitters

#: One that has missed its heartbeats for this long is lost, and its flows fall back.
SPLITTER_SILENCE = 1.0
#: Between attempts to attach one, each of which starts several programs.
SPLITTER_RETRY = 10.0
#: A configuration that is not confirmed by then was lost on its way, and is sent again.
SPLITTER_RESEND = 0.2

# Hosts

#: Bounds on the rules that one port can cause. Addresses only serve to name a host.
MAX_HOSTS_AT_PORT, MAX_HOST_ADDRESSES = 64, 4
#: How long a host has to answer before another may take its place or its address. It is enough
#: for a link with 200 ms of delay.
HOST_GRACE = 0.5
#: How many frames may wait for their port to settle or their host to move, and for how long.
MAX_HELD_FRAMES, FRAME_HOLD = 1024, 1.5
#: Unseen hosts are asked for often while the network is new, when they are being configured,
#: and after that seldom.
SEARCH_EAGERLY, SEARCH_OFTEN, SEARCH_SELDOM = 5.0, 0.25, 5.0
#: Bounds on the questions in one search: for unknown receivers, and for hosts that have left.
MAX_SOUGHT, MAX_AWAY = 64, 16

# Finding links

#: A port that no probe has crossed for this long is taken to lead to hosts. A slower link does
#: no harm: its probe goes ahead of any frame, and closes both ends when it arrives.
SETTLE = 0.25
#: A port is probed often for this long after it or its switch has come up; later, seldom.
EAGER, OFTEN, SELDOM = 3.0, 0.15, 5.0

# Silent links

#: Between a link's probes. With the stillness below, a silent link is out of use in about 0.35 s.
PROBE_PERIOD = 0.1
#: Beyond this many the period grows, so 1,000 links cost no more than 32 do.
PROBES_A_TICK = 64
#: The most of a link that probes may take: the default headroom. It matters below 480 kb/s.
PROBE_SHARE = 0.01
#: No link is taken to be longer than this.
PROBE_LIFE = 2.0
#: How late a probe may be without a question. Under a tick, so that it is missed at the next.
PROBE_SLACK = 0.03
#: While a counter stands still, each tick sends this many probes, and at least so many of these
#: bursts must be confirmed. A link that loses 1% loses all nine once in 10^18 times.
PROBE_BURST, LEAST_BURSTS = 3, 3
#: For how long the counter must stand: four ticks, which outlasts a delay that jumps by 200 ms.
STILLNESS = 0.18
#: The same while no other link's probes are on time. All may be waiting for one process or socket.
LONE_STILLNESS = 1.0
#: A link that has paused and gone on may pause this many times as long, up to the limit.
LULL_FACTOR, LONGEST_STILLNESS = 3.0, 2.0
#: An answer this late shows that the controller or a switch has stalled, and voids the evidence.
STALL = 0.15
#: Open vSwitch updates rules' counters this often, and later when it is busy. So they must stand
#: still for several readings.
RULE_LAG, RULE_READINGS = 0.5, 4
#: Failures and pauses count half after this long.
HALF_LIFE = 10.0
#: A link must work for this long after a first failure, and each further one multiplies that.
FIRST_HOLD, HOLD_GROWTH, LONGEST_HOLD = 0.2, 6.0, 15.0
#: A port that goes down counts for less than a silence, since the switch gets round it at once.
PORT_PENALTY = 0.4
#: Above this count a link flaps. The count stops where the hold is the longest.
FLAPPING, MOST_PENALTY = 1.5, 3.5

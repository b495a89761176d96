"""Every figure that the control loop was tuned by, with its reason. Seconds, and bit/s."""

# Measuring

#: The most connections of one flow, and of one host, that get a rule each. Tables are finite, and
#: a port scan must not fill them.
FLOW_CONNECTIONS, HOST_CONNECTIONS = 64, 512
#: Traffic is small below this share of its flow's limit, and below this rate.
SMALL_SHARE, SMALL_RATE = 0.02, 250e3
#: The least that the small lane may carry: enough for pings and a control connection.
SMALL_LANE = 64e3
#: One exchange on a control connection reads as up to this rate, which a slow flow would take
#: for large. It neither takes a connection out of the small lane nor bars it from there.
EXCHANGE = SMALL_LANE / 2
#: TCP is a stream of ACKs if its frames are no longer than this, and it has at most this share
#: of the rate that goes the other way.
ACK_BYTES, ACK_SHARE = 120, 0.1
#: A small connection keeps its rule this long: iperf3's control connection is silent all test.
KEEP_SMALL = 120.0
#: Open vSwitch advances rule counters about this often, so a shorter silence says nothing.
COUNTER_STEP = 0.55
#: By this age a connection's counters have made at least one whole step.
COUNTED = 1.0
#: Beside its flow's busiest connection, one below this share of that rate hardly counts.
FAINT = 0.2
#: A flow has paused when it is silent for this long, which outlasts one of TCP's time-outs, and
#: for as long as this many bits take at its share, which outlasts its queue.
PAUSE, PAUSE_BITS = 0.3, 32 * 1514 * 8
#: A flow ceases to be bulk after this many quiet windows, so that a stall costs it no path.
QUIET_WINDOWS = 3
#: A flood is offered this many times what passes. It stays one down to the second figure.
FLOOD, STILL_FLOOD = 1.3, 1.1
#: A flow gets more than its turns with more connections than this outside its queue, or with
#: less than this share of its traffic inside.
FEW_OUTSIDE, MOST_INSIDE = 4, 0.7
#: The time between glances at the meters: most transfers end before the next round.
GLANCE = 0.1
#: Glances, and the rounds that they bring forward, take at most this share of the time.
SPARE_TIME = 0.1
#: In fewer bits than this, a glance cannot tell bulk traffic from a request and its answer.
TELLING_BITS = 8 * 3000
#: A window is read once it covers this share of the interval; a shorter one is too noisy.
FULL_WINDOW = 0.75
#: Windows of each flow that are kept for the dashboard's chart.
HISTORY = 120
#: A refused flow stays listed for this long after it has ended, for its user to see why.
LISTED = 60.0

# Demand

#: A flow that sends this much of its share wants all of it.
FULL = 0.95
#: Room to grow that a satisfied flow gets above its rate.
MARGIN = 1.02
#: Rates that differ by less than this factor are the same. CUBIC adds more in a second.
STEADY = 1.03
#: A satisfied flow that passes its own peak by this factor wants more again.
GROWTH = 1.08
#: After a loss TCP keeps over half its rate, and far away CUBIC can stay level for most of this
#: many windows. A satisfied flow's rate is the mean of half as many.
PLATEAU = 8

# Routing

#: With more flows than this, exact rates cost too much to work out for every move.
MANY_FLOWS = 256
#: Routing effort is counted in about microseconds, and not timed, so that it is repeatable. A
#: round has this much for each second of the interval, and as much again for each 60,000 flows.
EFFORT, EFFORT_PER_FLOW = 120_000, 2
#: However many flows there are, a round has this much effort for reviews.
LEAST_EFFORT = 20_000
#: Flows that start within this time of each other are routed as one cohort, in the order of their
#: classes, so that jitter does not decide their paths. A cohort closes at this age, or size.
TOGETHER, COHORT_AGE, COHORT_SIZE = 0.6, 3.5, 64
#: A demand that changes by this factor, and stays so, is a reason to look at routes again. Among
#: many flows some demand always does, so that waits for one flow in this many.
DRIFT, ONE_IN = 1.25, 64
#: Small traffic below this rate is not worth a path of its own.
TRIVIAL = 10e3
#: How many flows may get further paths, or a path for small traffic, in one round.
BATCH = 128
#: How many flows may be routed on their first packet between two glances, so that a burst of new
#: connections does not hold up the loop.
EARLY_ROUTES = 16
#: A path gives way to one that offers this many times as much; less is not worth reordering.
BETTER = 1.25
#: Small traffic moves for a path that is this much wider. One ACK stream is 2 to 4%.
WIDER = 1.015
#: The local search weighs this many equal paths of each flow. It takes at most this many steps
#: for each flow and in all, and this many in a row that find nothing better.
EQUAL_PATHS, STEPS_PER_FLOW, STEPS, STALLED = 16, 150, 4000, 1000
#: `plan` improves a phase for at most this many rounds, and with this much effort in all.
PLAN_ROUNDS, PLAN_EFFORT = 8, 3_200_000
#: A refused flow's new connection is judged afresh at most this often.
REJUDGE = 0.5
#: The solver's answer is dropped if more than this share of its flows have changed meanwhile.
STALE = 0.1
#: In the queues, each of the solver's paths has at least this share of its flow's weight.
LIGHTEST_LEG = 0.03

# Splitting

#: A pinned connection moves only if its flow would carry this much more.
WORTH_MOVING = 1.03
#: Hashed traffic below this share of its flow does not steer the select group.
NEGLIGIBLE = 0.05

# Policing

#: Switches refuse a rate of 0, and a starved flow must still be able to show that it wants more.
LEAST_RATE = 16e3
#: A change refills a meter's bucket, so a limit may be this far off: for a flow that presses
#: against it, for one that does not, and for a small lane.
TIGHT, LOOSE, SLACK = 0.012, 0.15, 0.4
#: A flow with a link to itself also takes the headroom. Beyond this factor, no shaper holds it.
OVERSHOOT = 1.05
#: Most transfers end within this many intervals. So a lower share is enforced only once it has
#: lasted that long, wherever the link's queues keep order meanwhile.
GRACE_INTERVALS = 0.8
#: Seconds of its rate that a bucket holds. CUBIC must make up a time-out of 200 ms; a flood's
#: burst would only fill the links' queues.
DEEP, SHALLOW = 0.25, 0.03

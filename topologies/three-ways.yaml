# Load Profiling Routing (Matta and Bestavros). Three ways of 10 Mb/s lead from west to east.
# Three calls ask for 2 Mb/s, and then two ask for 8 Mb/s.
#
# Least-loaded routing (llr) gives each call the emptiest way. That leaves 7.9 Mb/s on each: 23.7
# in all, but too little on any one, so both large calls are refused. LPR knows the mix of rates
# to expect. It sends small calls to a way that is already too tight for a large one, and so keeps
# the other ways whole. All five calls fit.
links:
  - {between: [west, a], capacity: 10M}
  - {between: [a, east], capacity: 10M}
  - {between: [west, b], capacity: 10M}
  - {between: [b, east], capacity: 10M}
  - {between: [west, c], capacity: 10M}
  - {between: [c, east], capacity: 10M}
hosts:
  h1: west
  h2: east
control:
  load_profile: [{rate: 2M, share: 0.6}, {rate: 8M, share: 0.4}]
flows:
  - {name: small-1, from: h1, to: h2, reserved: 2M, max: 2M, start: 0s, duration: 18s}
  - {name: small-2, from: h1, to: h2, reserved: 2M, max: 2M, start: 3s, duration: 15s}
  - {name: small-3, from: h1, to: h2, reserved: 2M, max: 2M, start: 6s, duration: 12s}
  - {name: large-1, from: h1, to: h2, reserved: 8M, max: 8M, start: 9s, duration: 9s}
  - {name: large-2, from: h1, to: h2, reserved: 8M, max: 8M, start: 9s, duration: 9s}

# Shortest-distance routing (Ma, Steenkiste and Zhang). Three ways lead from west to east: a
# direct link of 10 Mb/s, two hops of 16 Mb/s, and three hops of 24 Mb/s that local flows use.
# Two flows come to cross from west to east.
#
# widest-shortest never adds a hop, so both crowd the direct link while the middle way stays idle.
# shortest-widest takes any detour for a higher rate, so the second flow gains 2 Mb/s and costs
# three local flows 12 Mb/s each. shortest-dist adds up 1/rate over a path's links. It takes the
# short detour, which is worth its cost, and leaves the long one alone.
links:
  - {between: [west, east], capacity: 10M}
  - {between: [west, middle], capacity: 16M}
  - {between: [middle, east], capacity: 16M}
  - {between: [west, a], capacity: 24M}
  - {between: [a, b], capacity: 24M}
  - {between: [b, east], capacity: 24M}
hosts:
  h1: west
  h2: a
  h3: b
  h4: east
control:
  paths: 1
flows:
  - {name: local-1, from: h1, to: h2, duration: 13s}
  - {name: local-2, from: h2, to: h3, duration: 13s}
  - {name: local-3, from: h3, to: h4, duration: 13s}
  - {name: first, from: h1, to: h4, start: 3s, duration: 10s}
  - {name: second, from: h1, to: h4, start: 6s, duration: 7s}

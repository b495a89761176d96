# Three flows share one 30 Mb/s link in the ratio 1:2:3, whatever their senders try:
# the first floods it with UDP, and the second opens eight TCP connections.
links:
  - {between: [s1, s2], capacity: 30M}
hosts:
  h1: s1
  h2: s1
  h3: s1
  h4: s2
  h5: s2
  h6: s2
flows:
  - {name: udp-flood, from: h1, to: h4, weight: 1, protocol: udp, rate: 60M, duration: 15s}
  - {name: eight-streams, from: h2, to: h5, weight: 2, streams: 8, duration: 15s}
  - {name: one-stream, from: h3, to: h6, weight: 3, duration: 15s}

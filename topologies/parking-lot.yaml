# One flow crosses two bottlenecks and meets others on each. One of those is capped and one
# offers little; what the two leave goes to the rest.
links:
  - {between: [s1, s2], capacity: 20M}
  - {between: [s2, s3], capacity: 30M}
hosts:
  h1: s1
  h2: s1
  h3: s2
  h4: s2
  h5: s3
  h6: s3
flows:
  - {name: long, from: h1, to: h5, duration: 15s}
  - {name: first-hop, from: h2, to: h3, duration: 15s}
  - {name: capped, from: h2, to: h4, max: 4M, duration: 15s}
  - {name: second-hop, from: h3, to: h6, duration: 15s}
  - {name: modest, from: h4, to: h6, protocol: udp, rate: 3M, duration: 15s}

# Three flows, and two paths of 15 Mb/s. Under shortest-dist two flows share one path, and get
# 7.5 Mb/s each. The solver divides one flow between the paths, and all three get 10.
links:
  - {between: [s1, s2], capacity: 15M}
  - {between: [s2, s4], capacity: 15M}
  - {between: [s1, s3], capacity: 15M}
  - {between: [s3, s4], capacity: 15M}
hosts: {h1: s1, h2: s1, h3: s1, h4: s4, h5: s4, h6: s4}
control: {routing: optimal}
flows:
  - {name: a, from: h1, to: h4, streams: 2, duration: 15s}
  - {name: b, from: h2, to: h5, streams: 2, duration: 15s}
  - {name: c, from: h3, to: h6, streams: 2, duration: 15s}

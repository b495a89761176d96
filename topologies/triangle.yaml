# Three flows each ask for 8 Mb/s from s1 to s2. The first goes direct, the second goes round
# by s3, and the third is refused. A flood gets only what the reservations leave.
links:
  - {between: [s1, s2], capacity: 10M}
  - {between: [s1, s3], capacity: 10M}
  - {between: [s3, s2], capacity: 10M}
hosts:
  h1: s1
  h2: s1
  h3: s1
  h4: s1
  h5: s2
  h6: s2
flows:
  - {name: first, from: h1, to: h5, reserved: 8M, max: 8M, duration: 15s}
  - {name: second, from: h2, to: h5, reserved: 8M, max: 8M, duration: 15s}
  - {name: third, from: h3, to: h5, reserved: 8M, max: 8M, duration: 15s}
  - {name: flood, from: h4, to: h6, protocol: udp, rate: 30M, duration: 15s}

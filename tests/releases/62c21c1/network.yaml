name: in
switches:
  s3: {dpid: 7}
  s1: {}
  s2: {}
links:
  - {between: [s1, s2], capacity: 10M}
  - {between: [s1, s3], capacity: 20M}
  - {between: [s3, s2], capacity: 20M}
hosts:
  h1: s1
  h2: {switch: s2, capacity: 100M}
  h3: {switch: s1, ip: 10.0.0.33, mac: '02:00:00:00:00:33'}
classes:
  - {name: backup, match: {protocol: tcp, dst_port: 5202}, weight: 2, reserved: 5M, max: 25M, split: none}
control:
  exponent: 2
  paths: 3
  admission: llr
  headroom: 0.02
  idle: 3s
  seed: 4
flows:
  - {name: a, from: h1, to: h2, streams: 3, duration: 6s, weight: 2}
  - {name: b, from: h3, to: h2, protocol: udp, rate: 8M, start: 3s, duration: 3s, reserved: 2M, max: 6M, path: [s1, s3, s2]}

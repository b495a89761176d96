# A 10 and a 20 Mb/s path join two hosts. A flow of two connections fills both.
# To fill them with one connection, write `split: packet` in place of `streams: 2`.
links:
  - {between: [s1, s2], capacity: 10M}
  - {between: [s2, s4], capacity: 10M}
  - {between: [s1, s3], capacity: 20M}
  - {between: [s3, s4], capacity: 20M}
hosts:
  h1: s1
  h2: s4
flows:
  - {name: transfer, from: h1, to: h2, streams: 2, duration: 15s}

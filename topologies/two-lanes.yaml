# Packet-by-packet weighted fair routing (Leung and Li). One stream of 19 Mb/s must be split over
# two paths of 10 Mb/s. Its datagrams are too long for one frame, so large and small frames take
# turns.
#
# Round robin counts frames, so for long runs all the large ones take the same path, which
# overflows. A random choice is even on average, and loses frames only when a run of bad luck
# outlasts a queue. PWFR counts bytes, and gives each frame to the path that is furthest behind its
# share. No path is ever more than one frame ahead.
links:
  - {between: [s1, s2], capacity: 10M, queue: 8}
  - {between: [s2, s4], capacity: 10M, queue: 8}
  - {between: [s1, s3], capacity: 10M, queue: 8}
  - {between: [s3, s4], capacity: 10M, queue: 8}
hosts:
  h1: s1
  h2: s4
flows:
  - {name: stream, from: h1, to: h2, protocol: udp, rate: 19M, length: 1600, split: packet, duration: 10s}

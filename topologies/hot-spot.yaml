# Servers on one switch send files to clients that are spread unevenly. The fewest hops lead most
# of the traffic over s1-s2, and none through s5. To see what a rule makes of that:
#
#   fairlane lab hot-spot --policies min-hop,widest-shortest,shortest-dist --simulate
links:
  - {between: [s1, s2], capacity: 20M}
  - {between: [s2, s3], capacity: 20M}
  - {between: [s3, s4], capacity: 20M}
  - {between: [s4, s1], capacity: 20M}
  - {between: [s1, s5], capacity: 20M}
  - {between: [s5, s2], capacity: 20M}
hosts:
  server1: s1
  server2: s1
  server3: s1
  server4: s1
  client1: s2
  client2: s2
  client3: s2
  client4: s2
  client5: s3
  client6: s4
control:
  paths: 1
workload:
  from: [server1, server2, server3, server4]
  to: [client1, client2, client3, client4, client5, client6]
  sizes: 500kB..2MB
  load: 20M
  duration: 20s

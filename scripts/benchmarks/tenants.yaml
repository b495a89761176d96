# Three tenants on one link, with TCP. `fairlane plan` and `fairlane lab` both take this file.
links: [{between: [s1, s2], capacity: 66M}]
hosts: {a1: s1, a2: s1, b1: s1, c1: s1, r: s2}
tenants:
  - {name: a, hosts: [a1, a2]}
  - {name: b, hosts: [b1], weight: 2}
  - {name: c, hosts: [c1], max: 6M}
control: {share: source}
flows:
  - {name: a1-1, from: a1, to: r}
  - {name: a1-2, from: a1, to: r}
  - {name: a1-3, from: a1, to: r}
  - {name: a1-4, from: a1, to: r}
  - {name: a1-5, from: a1, to: r}
  - {name: a2-1, from: a2, to: r}
  - {name: b1-1, from: b1, to: r}
  - {name: c1-1, from: c1, to: r}
  - {name: c1-2, from: c1, to: r}

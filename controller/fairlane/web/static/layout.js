// Places switches in the plane. The same graph always gets the same picture.

/**
 * `neighbours[i]` lists the switches linked to switch i; `edge` lists those that have hosts.
 * Returns a point for each switch, and whether they stand in tiers.
 */
export function layOut(neighbours, edge) {
  const tiers = closTiers(neighbours, edge);
  return { points: tiers ? inTiers(tiers, neighbours) : byStress(neighbours), tiered: !!tiers };
}

function hopsFrom(sources, neighbours) {
  const hops = new Float64Array(neighbours.length).fill(Infinity);
  const queue = [...sources];
  for (const source of sources) hops[source] = 0;
  for (const node of queue) {
    for (const next of neighbours[node]) {
      if (hops[next] === Infinity) {
        hops[next] = hops[node] + 1;
        queue.push(next);
      }
    }
  }
  return hops;
}

/** The tiers of a leaf-spine network or a fat tree, hosts' switches first; else null. */
function closTiers(neighbours, edge) {
  const level = hopsFrom(edge, neighbours);
  const tiers = [];
  for (const [node, others] of neighbours.entries()) {
    if (level[node] === Infinity || others.some((other) => level[other] === level[node])) return null;
    (tiers[level[node]] ??= []).push(node);
  }
  const isRegular = (tier) => tier.every((node) => neighbours[node].length === neighbours[tier[0]].length);
  const hasManyLoops = neighbours.flat().length / 2 > neighbours.length;
  return hasManyLoops && edge.length > 2 && tiers.every(isRegular) ? tiers : null;
}

function inTiers(tiers, neighbours) {
  const points = [];
  tiers.forEach((tier, level) => {
    const below = (node) => neighbours[node].filter((other) => points[other]);
    const pull = (node) => mean(below(node).map((other) => points[other].x));
    // Switches that hang from the same ones stand together; then each stands over its own.
    const place = level === 0 ? (node) => Math.min(...neighbours[node]) : pull;
    const order = tier.map((node) => [place(node), node]).sort((a, b) => a[0] - b[0] || a[1] - b[1]);
    order.forEach(([, node], index) => {
      points[node] = { x: (index + 0.5) / tier.length, y: -level / (tiers.length * 2) };
    });
  });
  return points;
}

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/**
 * Moves pairs of switches, in random order and by shrinking steps, towards a distance equal to
 * their hops. Small graphs get several tries, and keep the one with the least stress.
 */
function byStress(neighbours) {
  const count = neighbours.length;
  const hops = neighbours.map((_, node) => hopsFrom([node], neighbours));
  const longest = Math.max(1, ...hops.map((row) => Math.max(...row.filter(Number.isFinite))));
  const fromEnd = hops.find((row) => row.includes(count - 1));
  if (fromEnd) return [...fromEnd].map((x) => ({ x, y: 0 })); // A chain, which would settle with a bend.
  const pairs = [];
  for (let a = 0; a < count; a++) {
    for (let b = 0; b < a; b++) pairs.push([a, b, Math.min(hops[a][b], longest + 1)]);
  }
  const random = seededRandom();
  const tries = Array.from({ length: count <= 40 ? 6 : 1 }, () => relax(count, pairs, longest, random));
  const stress = (points) =>
    pairs.reduce((sum, [a, b, ideal]) => sum + (distance(points[a], points[b]) / ideal - 1) ** 2, 0);
  return levelled(tries.reduce((best, points) => (stress(points) < stress(best) ? points : best)));
}

function relax(count, pairs, longest, random) {
  const points = Array.from({ length: count }, () => ({ x: random(), y: random() }));
  const rounds = count <= 40 ? 200 : 30;
  for (let round = 0; round < rounds; round++) {
    const step = longest ** 2 * (0.02 / longest ** 2) ** (round / (rounds - 1));
    for (let left = pairs.length; left > 0; left--) {
      const pick = Math.floor(random() * left);
      const pair = pairs[pick];
      pairs[pick] = pairs[left - 1];
      pairs[left - 1] = pair;
      const [a, b, ideal] = [points[pair[0]], points[pair[1]], pair[2]];
      const apart = distance(a, b) || 1e-9;
      const share = (Math.min(step / ideal ** 2, 1) * (apart - ideal)) / (2 * apart);
      const [dx, dy] = [(a.x - b.x) * share, (a.y - b.y) * share];
      a.x -= dx;
      a.y -= dy;
      b.x += dx;
      b.y += dy;
    }
  }
  return points;
}

export const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

/** Turned so that the two farthest switches are level, with the earlier one on the left. */
function levelled(points) {
  let [left, right] = [points[0], points[0]];
  points.forEach((a, index) => {
    for (const b of points.slice(index + 1)) {
      if (distance(a, b) > distance(left, right) * 1.02) [left, right] = [a, b];
    }
  });
  if (!left) return points;
  const angle = Math.atan2(right.y - left.y, right.x - left.x);
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = points.map(({ x, y }) => ({ x: x * cos + y * sin, y: y * cos - x * sin }));
  const base = turned[points.indexOf(left)].y;
  const up = mean(turned.map(({ y }) => y)) > base ? -1 : 1;
  return turned.map(({ x, y }) => ({ x, y: y * up }));
}

function seededRandom() {
  let state = 1;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}

// Numbers and names as people read them.

const UNITS = [[1e12, "Tb/s"], [1e9, "Gb/s"], [1e6, "Mb/s"], [1e3, "kb/s"], [1, "b/s"]];

export const number = (value, digits = 3) => String(Number(value.toPrecision(digits)));

const unitOf = (bits) => UNITS.find(([size]) => bits >= size * 0.9995) ?? UNITS.at(-1);

export function rate(bits) {
  if (bits === null) return "unlimited";
  const [size, unit] = unitOf(bits);
  return `${bits < 1 ? 0 : number(bits / size)} ${unit}`;
}

/** Such as "9.8 / 10 Mb/s". */
export function usage({ measured, capacity }) {
  if (!capacity) return rate(measured);
  return `${Number((measured / unitOf(capacity)[0]).toFixed(1))} / ${rate(capacity)}`;
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.round(seconds))} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const route = (switches) => switches.join(" › ");

export const linkName = (name) => name.replace("->", " → ");

export const load = (link) => (link.capacity ? link.measured / link.capacity : 0);

/** The class that colours a link: load-0 is idle, load-5 full. */
export function loadClass(link) {
  if (!link.capacity) return link.measured > 0 ? "load-1" : "load-0";
  return `load-${[0.005, 0.25, 0.5, 0.75, 0.9].filter((step) => load(link) >= step).length}`;
}

export const byName = new Intl.Collator("en", { numeric: true }).compare;

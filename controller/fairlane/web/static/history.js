// Recent rates of the listed flows: fetched when a flow first shows, then extended from the list.

import { about, find } from "./api.js";

const SAMPLES = 60;
let histories = new Map();

export const forgetHistories = () => histories.clear();

/** `round` is the controller's count of rounds. Returns samples by flow name. */
export async function historiesOf(flows, round) {
  const entries = await Promise.all(flows.map(async (flow) => {
    const known = histories.get(flow.name);
    const missed = round - known?.round;
    let samples;
    if (missed >= 0 && missed <= 3) samples = [...known.samples, ...Array(missed).fill(flow)];
    else samples = (await find(about("flows", flow.name, "/history")))?.history ?? [];
    return [flow.name, { round, samples: samples.slice(-SAMPLES) }];
  }));
  histories = new Map(entries);
  return new Map(entries.map(([name, { samples }]) => [name, samples]));
}

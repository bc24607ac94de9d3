// The rate and latency of calls, from the growth of each peer's counters.

/** @import { Peer } from "./types.js" */
import { count, h, show } from "./dom.js";

const SPAN_MILLIS = 60_000;
const WIDTH = 200;
const HEIGHT = 46;

/** @type {{ time: number, views: Map<string, Peer["view"]> } | undefined} */
let last;
/** @type {{ time: number, rate: number, failed: number, median: number, tail: number }[]} */
let points = [];

/** @param {Peer[]} peers @returns {void} */
export function showCalls(peers) {
  const time = performance.now();
  if (last && time - last.time < 400) return;
  if (last) points = [...points.filter((point) => time - point.time < SPAN_MILLIS), measure(peers, last, time)];
  last = { time, views: new Map(peers.map((peer) => [peer.id, peer.view])) };
  const now = points.at(-1);
  const failed = points.reduce((sum, point) => sum + point.failed, 0);
  show(
    "calls",
    figure("rate", count(now?.rate ?? 0), "a second", `${count(failed)} failed`, time),
    figure("tail", milliseconds(now?.tail), "ms for 99%", `median ${milliseconds(now?.median)} ms`, time),
  );
}

/** For when the peer does not answer. @returns {void} */
export function showNoCalls() {
  last = undefined;
  show("calls", figure("rate", "–", "a second", "", performance.now()), figure("tail", "–", "ms for 99%", "", performance.now()));
}

/** @param {Peer[]} peers @param {NonNullable<typeof last>} before @param {number} time @returns {(typeof points)[number]} */
function measure(peers, before, time) {
  /** @type {Map<number, number>} */
  const buckets = new Map();
  let failed = 0;
  for (const { id, view } of peers) {
    const old = before.views.get(id);
    // The counters of a peer that has restarted begin anew.
    if (!view || !old || view.buckets.some(([, calls], at) => calls < old.buckets[at][1])) continue;
    failed += Math.max(view.failed - old.failed, 0);
    view.buckets.forEach(([bound, calls], at) => buckets.set(bound, (buckets.get(bound) ?? 0) + calls - old.buckets[at][1]));
  }
  const total = [...buckets.values()].reduce((sum, calls) => sum + calls, 0);
  const rate = (total * 1000) / (time - before.time);
  return { time, rate, failed, median: quantile(buckets, total * 0.5), tail: quantile(buckets, total * 0.99) };
}

/** In milliseconds, taking calls to be even within a bucket. @param {Map<number, number>} buckets @param {number} rank @returns {number} */
function quantile(buckets, rank) {
  let [lower, below] = [0, 0];
  for (const [upper, calls] of buckets) {
    if (calls > 0 && below + calls >= rank) return (lower + ((upper - lower) * (rank - below)) / calls) / 1000;
    [lower, below] = [upper, below + calls];
  }
  return 0;
}

/** @param {number | undefined} value @returns {string} */
const milliseconds = (value) => (value ? value.toFixed(value < 10 ? 1 : 0) : "–");

/** @param {"rate" | "tail"} field @param {string} value @param {string} unit @param {string} more @param {number} time @returns {Element} */
function figure(field, value, unit, more, time) {
  const most = Math.max(1, ...points.map((point) => point[field]));
  const places = points.map((point) => [WIDTH * (1 - (time - point.time) / SPAN_MILLIS), HEIGHT - 1 - ((HEIGHT - 4) * point[field]) / most]);
  const line = places.length > 0 && `M${places.join("L")}`;
  return h(
    "figure",
    { class: field },
    h("figcaption", {}, h("b", {}, value), unit, h("span", { class: "dim" }, more)),
    h(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
      line && [h("path", { class: "area", d: `${line}V${HEIGHT}H${places[0][0]}z` }), h("path", { d: line })],
    ),
  );
}

// Elections, replacements and outages. They are kept here, since a peer that dies takes its own with it.

/** @import { Child, Overview } from "./types.js" */
import { clockTime, h, shardTitle, show } from "./dom.js";
import { chip } from "./peers.js";

const KEPT = 200;

/** @type {Map<string, { time: number, kind: string, describe: () => Child[] }>} */
let events = new Map();

/** @param {string} key @param {number} time @param {string} kind @param {() => Child[]} describe @returns {void} */
export function addEvent(key, time, kind, describe) {
  if (!events.has(key)) events.set(key, { time, kind, describe });
}

/** @param {Overview["events"]} news @returns {void} */
export function showTimeline(news) {
  for (const { key, time, shard, what } of news) {
    if ("leader" in what) addEvent(key, time, "election", () => [shardTitle(shard), "is led by", chip(what.leader)]);
    else addEvent(key, time, "replacement", () => [shardTitle(shard), ...change(what.joined, what.left)]);
  }
  events = new Map([...events].sort(([, one], [, other]) => other.time - one.time).slice(0, KEPT));
  show(
    "timeline",
    [...events].map(([key, { time, kind, describe }]) =>
      h("li", { "data-key": key, class: kind }, h("time", {}, clockTime(time)), describe()),
    ),
  );
}

/** @param {string[]} joined @param {string[]} left @returns {Child[]} */
function change(joined, left) {
  const [come, gone] = [joined, left].map((ids) => ids.map((id) => chip(id)));
  if (come.length && gone.length) return ["replaced", ...gone, "with", ...come];
  return come.length ? ["took on", ...come] : ["let go of", ...gone];
}

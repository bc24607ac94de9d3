// The Skip Graph: each peer's links on each level, and the way that a real lookup has just taken.

/** @import { Overview, Shard } from "./types.js" */
import { byId, h, shardTitle, show } from "./dom.js";
import { chip, colourOf, nameOf } from "./peers.js";

const LEFT = 90;
const LEAST_GAP = 44;
const LEVEL_HEIGHT = 26;
const ROUTE_HEIGHT = 72;

/** Levels with the same links share a row. @param {Overview["peers"]} peers @returns {{ first: number, last: number, links: string[][] }[]} */
function levelRows(peers) {
  const ids = new Set(peers.map((peer) => peer.id));
  /** @type {ReturnType<typeof levelRows>} */
  const rows = [];
  for (let level = 0; ; level += 1) {
    const links = peers.map(({ id, view }) => [id, view?.levels[level] ?? ""]).filter(([, to]) => ids.has(to));
    const below = rows.at(-1);
    if (below && links.length === 0) return rows;
    if (below && String(below.links) === String(links)) below.last = level;
    else rows.push({ first: level, last: level, links });
  }
}

/** @param {Overview} overview @param {Shard | undefined} traced @returns {void} */
export function showGraph({ peers: all, route }, traced) {
  const peers = all.filter((peer) => peer.view);
  const gap = Math.max(LEAST_GAP, (byId("graph").clientWidth - LEFT - 40) / Math.max(peers.length - 1, 1));
  const places = new Map(peers.map((peer, at) => [peer.id, LEFT + at * gap]));
  const rows = levelRows(peers);
  const links = rows.flatMap((row, level) => row.links.map(([from, to]) => ({ from, to, level })));
  const levels = rows.length;
  /** @param {string} id */
  const x = (id) => places.get(id) ?? LEFT;
  /** @param {number} level */
  const y = (level) => (levels - level) * LEVEL_HEIGHT - 10;
  const base = y(0) + 30;

  // Lists of one level overlap, so each link is bent.
  const drawn = links.map(({ from, to, level }) =>
    h(
      "g",
      { class: "link" },
      h("path", { d: `M${x(from)} ${y(level)}Q${(x(from) + x(to)) / 2} ${y(level) - (x(to) - x(from) > gap * 1.5 ? 22 : 0)} ${x(to)} ${y(level)}` }),
      [from, to].map((id) => h("circle", { class: colourOf(id), cx: x(id), cy: y(level), r: 4.5 })),
    ),
  );
  const hops = route.slice(1).flatMap((to, hop) => {
    const [start, end] = [places.get(route[hop]), places.get(to)];
    if (start === undefined || end === undefined) return [];
    const [middle, depth] = [(start + end) / 2, 14 + (hop % 3) * 19];
    return h(
      "g",
      { class: "hop" },
      h("path", { d: `M${start} ${base + 8}Q${middle} ${base + 8 + depth * 2} ${end} ${base + 8}` }),
      h("circle", { cx: middle, cy: base + 8 + depth, r: 9 }),
      h("text", { x: middle, y: base + 12 + depth }, String(hop + 1)),
    );
  });
  show(
    "graph",
    h(
      "svg",
      { width: LEFT + (peers.length - 1) * gap + 30, height: base + ROUTE_HEIGHT, role: "img", "aria-label": "The levels of the Skip Graph" },
      rows.map(({ first, last }, at) => h("text", { class: "level", x: 0, y: y(at) + 4 }, first === last ? `level ${first}` : `levels ${first}–${last}`)),
      peers.map(({ id }) => h("line", { x1: x(id), x2: x(id), y1: 6, y2: base - 16 })),
      drawn,
      peers.map(({ id }) => h("text", { class: `name ${colourOf(id)}`, x: x(id), y: base }, nameOf(id))),
      hops,
    ),
  );
  const way = route.flatMap((id, at) => [at > 0 && "→", chip(id)]);
  show("route", traced && ["a lookup of", shardTitle(traced.title), ...(way.length ? way : ["got no answer"])]);
}

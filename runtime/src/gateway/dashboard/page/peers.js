// The peers: their names and colours, and their cards by zone.

/** @import { Extension, Peer } from "./types.js" */
import { count, h, show } from "./dom.js";

const COLOURS = 10;

/** @type {Extension} */
export const extension = {
  name: () => undefined,
  peers: (found) => found,
  trouble: () => undefined,
  controls: () => null,
  isWiped: () => false,
  side: () => undefined,
  adviceOnSilence: "Every other peer serves the same page.",
};

/** @type {Map<string, number>} */
const colours = new Map();

/** @param {string} id @returns {string} */
export const nameOf = (id) => extension.name(id) ?? id.slice(0, 4);

/** Colours are given out in turn, so that the peers of a small network all differ. @param {string} id @returns {string} */
export function colourOf(id) {
  if (!colours.has(id)) colours.set(id, colours.size % COLOURS);
  return `colour-${colours.get(id)}`;
}

/** @param {string} id @param {{ leads?: boolean, isSilent?: boolean }} [look] @returns {Element} */
export function chip(id, { leads = false, isSilent = false } = {}) {
  const classes = `chip ${colourOf(id)}${leads ? " leads" : ""}${isSilent ? " silent" : ""}`;
  return h("span", { class: classes, title: id, "data-key": id }, nameOf(id));
}

/** @param {Peer[]} found @param {boolean} isCurrent @returns {void} */
export function showPeers(found, isCurrent) {
  const peers = extension.peers(found);
  const zones = [...new Set(peers.map((peer) => peer.zone))].sort();
  show(
    "zones",
    zones.map((zone) =>
      h(
        "div",
        { class: "zone", "data-key": zone ?? "" },
        h("h3", {}, zone ?? "no zone"),
        h("div", { class: "cards" }, peers.filter((peer) => peer.zone === zone).map((peer) => card(peer, isCurrent))),
      ),
    ),
  );
}

/** @param {Peer} peer @param {boolean} isCurrent @returns {Element} */
function card({ id, slot, address, view: lastView }, isCurrent) {
  const view = isCurrent ? lastView : null;
  const trouble = extension.trouble(id) ?? (isCurrent && (view ? view.isDraining && "draining" : "silent"));
  const state = trouble ? (view ? "degraded" : "unavailable") : view ? "healthy" : "";
  const copies = view && `${count(view.copies)} ${view.copies === 1 ? "copy" : "copies"}, leads ${count(view.leads)}`;
  return h(
    "article",
    { class: `card ${colourOf(id)}${trouble ? " troubled" : ""}`, "data-key": slot ?? id, "aria-label": `Peer ${nameOf(id)}` },
    h(
      "div",
      { class: "who" },
      chip(id, { leads: isCurrent, isSilent: isCurrent && !view }),
      h("code", { title: address }, id),
      h("span", { class: `state ${state}` }, trouble || (view ? "up" : "unknown")),
    ),
    h("p", {}, copies ?? (isCurrent ? "does not answer" : "–")),
    extension.controls(id),
  );
}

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

/** @param {Peer[]} found @returns {void} */
export function showPeers(found) {
  const peers = extension.peers(found);
  const zones = [...new Set(peers.map((peer) => peer.zone))].sort();
  show(
    "zones",
    zones.map((zone) =>
      h(
        "div",
        { class: "zone", "data-key": zone ?? "" },
        h("h2", {}, zone ?? "no zone"),
        h("div", { class: "cards" }, peers.filter((peer) => peer.zone === zone).map(card)),
      ),
    ),
  );
}

/** @param {Peer} peer @returns {Element} */
function card({ id, address, view }) {
  const trouble = extension.trouble(id) ?? (view ? view.isDraining && "draining" : "silent");
  return h(
    "article",
    { class: `card ${colourOf(id)}${trouble ? " troubled" : ""}`, "data-key": id, "aria-label": `Peer ${nameOf(id)}` },
    h(
      "div",
      { class: "who" },
      chip(id, { leads: true, isSilent: !view }),
      h("code", { title: address }, id),
      h("span", { class: `state ${trouble ? (view ? "degraded" : "unavailable") : "healthy"}` }, trouble || "up"),
    ),
    h("p", {}, view ? `${count(view.copies)} ${view.copies === 1 ? "copy" : "copies"}, leads ${count(view.leads)}` : "does not answer"),
    extension.controls(id),
  );
}

// What `momonga dev` adds to the dashboard: buttons for faults, and the count of calls.

import { button, byId, count, h, onClick, show } from "/dashboard/dom.js";
import { redraw } from "/dashboard/main.js";
import { chip, extension } from "/dashboard/peers.js";
import { addEvent } from "/dashboard/timeline.js";

/**
 * @typedef {{ name: string, id: string, zone: string, address: string, condition: string, is_slow: boolean, is_cut_off: boolean }} DevPeer
 * @typedef {{ peers: DevPeer[], former: [string, string][], deeds: [number, string][], churn: boolean, churn_waits_for: string | null, load: boolean, calls: Record<string, number> }} ClusterView
 */

const POLL_MILLIS = 250;
/** The label and the meaning of each button, switch and count. @type {Record<string, [string, string]>} */
const WORDS = {
  kill: ["Kill", "ends the process, and keeps its folder"],
  freeze: ["Freeze", "pauses the process"],
  slow: ["Slow", "delays its links by 150 ms"],
  partition: ["Cut", "cuts it off from all peers that are not cut off"],
  wipe: ["Wipe", "deletes its folder for good, and starts a new peer"],
  heal: ["Heal", "undoes all but a wipe"],
  load: ["Load", "keeps 16 writers adding to counters"],
  churn: ["Churn", "breaks one random peer after another"],
  acknowledged: ["Acknowledged", "counts the writes of the load that were confirmed"],
  lost: ["Lost", "counts those that were confirmed and then missing"],
  doubled: ["Doubled", "counts those that were applied twice"],
};
/** @param {string} name @returns {string} */
const hint = (name) => WORDS[name].join(" ");

/** @type {ClusterView} */
let cluster = { peers: [], former: [], deeds: [], churn: false, churn_waits_for: null, load: false, calls: {} };
/** The buttons whose faults are under way. @type {Set<Element>} */
const pressed = new Set();
/** @param {string} id */
const devPeerOf = (id) => cluster.peers.find((devPeer) => devPeer.id === id);

extension.name = (id) => devPeerOf(id)?.name ?? cluster.former.find(([former]) => former === id)?.[1];

extension.peers = (found) =>
  cluster.peers.map(({ id, zone, address, condition }, slot) => {
    const view = condition === "running" ? found.find((peer) => peer.id === id)?.view : null;
    return { id, slot, zone, address, view: view ?? null };
  });

extension.trouble = (id) => {
  const devPeer = devPeerOf(id);
  if (devPeer?.condition !== "running") return devPeer?.condition;
  if (devPeer.is_cut_off) return "cut off";
  return devPeer.is_slow ? "slow" : undefined;
};

extension.isWiped = (id) => cluster.former.some(([former]) => former === id);

extension.side = (id) => {
  const running = cluster.peers.filter(({ condition }) => condition === "running");
  /** @param {boolean} isHere */
  const side = (isHere) => running.filter((it) => (it.is_cut_off === devPeerOf(id)?.is_cut_off) === isHere).flatMap((it) => [" ", chip(it.id)]);
  const [here, there] = [side(true), side(false)];
  return here.length && there.length ? ["The network is cut in two. This page shows the side of", ...here, ". What it lacks may work on the side of", ...there, "."] : undefined;
};

extension.adviceOnSilence = "Heal a peer, or if `momonga dev` has ended, start it again.";

extension.controls = (id) => {
  const devPeer = devPeerOf(id);
  if (!devPeer) return null;
  const runs = devPeer.condition === "running";
  /** @type {Record<string, boolean>} */
  const isPossible = {
    kill: runs || devPeer.condition === "frozen",
    freeze: runs,
    slow: runs && !devPeer.is_slow,
    partition: runs && !devPeer.is_cut_off,
    wipe: true,
    heal: Boolean(extension.trouble(id)),
  };
  const buttons = Object.entries(isPossible).map(([fault, isEnabled]) =>
    button(WORDS[fault][0], isEnabled, { "data-fault": fault, "data-peer": id, title: hint(fault) }),
  );
  return h("div", { class: "faults" }, buttons);
};

/** @param {object} fault @returns {Promise<unknown>} */
async function send(fault) {
  const reply = await fetch("dev/faults", { method: "POST", body: JSON.stringify(fault) });
  const { done, detail } = await reply.json();
  if (!reply.ok) throw new Error(detail);
  return done;
}

/** @returns {Promise<void>} */
async function refresh() {
  cluster = /** @type {ClusterView} */ (await send({ fault: "show" }));
  show(
    "counts",
    ["acknowledged", "lost", "doubled"].map((name) => {
      const calls = cluster.calls[name];
      return h("p", { title: hint(name) }, h("b", { id: name, class: name !== "acknowledged" && calls > 0 && "wrong" }, count(calls)), name);
    }),
  );
  /** @param {"churn" | "load"} name */
  const toggle = (name) =>
    button(WORDS[name][0], true, { role: "switch", "aria-checked": String(cluster[name]), "data-fault": name, "data-to": cluster[name] ? "off" : "on", title: hint(name) });
  show("switches", toggle("load"), toggle("churn"), button("Add a peer", true, { "data-fault": "add" }), button("Heal all", true, { "data-fault": "heal" }));
  show("waiting", cluster.churn && cluster.churn_waits_for && `Churn waits for ${cluster.churn_waits_for}.`);
  for (const [time, text] of cluster.deeds) addEvent(`${time} ${text}`, time, "injected", () => [text]);
  redraw();
}

onClick("fault", (fault, element, { detail: clicks }) => {
  if (clicks > 1 || pressed.has(element)) return;
  const peer = element.getAttribute("data-peer");
  pressed.add(element);
  show("refusal");
  send({ fault, peers: peer ? [peer] : [], to: element.getAttribute("data-to") })
    .then(refresh)
    .catch((/** @type {Error} */ error) => show("refusal", error instanceof TypeError ? "`momonga dev` does not answer." : error.message))
    .finally(() => pressed.delete(element));
});

byId("logout").before(h("div", { id: "counts" }));
byId("zones").before(h("div", { id: "switches" }), h("p", { id: "remarks" }, h("span", { id: "refusal", role: "alert" }), h("span", { id: "waiting", role: "status" })));
byId("zones").after(h("p", { class: "hint" }, Object.values(WORDS).flatMap(([label, meaning]) => [h("b", {}, label), ` ${meaning}. `])));
for (;;) {
  await refresh().catch(() => {
    // Nothing is known of the peers any more. The page itself says that nothing answers.
    cluster = { ...cluster, peers: cluster.peers.map((devPeer) => ({ ...devPeer, condition: "running", is_slow: false, is_cut_off: false })) };
    show("waiting");
  });
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
}

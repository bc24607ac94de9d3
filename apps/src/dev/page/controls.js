// What `momonga dev` adds to the dashboard: buttons for faults, and the count of calls.

import { byId, count, h, onClick, show } from "/dashboard/dom.js";
import { redraw } from "/dashboard/main.js";
import { extension } from "/dashboard/peers.js";
import { addEvent } from "/dashboard/timeline.js";

/**
 * @typedef {{ name: string, id: string, zone: string, address: string, condition: string, is_slow: boolean, is_cut_off: boolean }} DevPeer
 * @typedef {{ peers: DevPeer[], former: [string, string][], deeds: [number, string][], churn: boolean, load: boolean, calls: Record<string, number> }} ClusterView
 */

const POLL_MILLIS = 250;
const LABELS = { kill: "Kill", freeze: "Freeze", slow: "Slow", partition: "Cut", wipe: "Wipe", heal: "Heal" };

/** @type {ClusterView} */
let cluster = { peers: [], former: [], deeds: [], churn: false, load: false, calls: {} };
/** @param {string} id */
const devPeerOf = (id) => cluster.peers.find((devPeer) => devPeer.id === id);

extension.name = (id) => devPeerOf(id)?.name ?? cluster.former.find(([former]) => former === id)?.[1];

extension.peers = (found) =>
  cluster.peers.map(({ id, zone, address, condition }) => {
    const view = condition === "running" ? found.find((peer) => peer.id === id)?.view : null;
    return { id, zone, address, view: view ?? null };
  });

extension.trouble = (id) => {
  const devPeer = devPeerOf(id);
  if (devPeer?.condition !== "running") return devPeer?.condition;
  if (devPeer.is_cut_off) return "cut off";
  return devPeer.is_slow ? "slow" : undefined;
};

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
  const buttons = Object.entries(LABELS).map(([fault, label]) =>
    h("button", { "data-fault": fault, "data-peer": id, disabled: !isPossible[fault] }, label),
  );
  return h("div", { class: "faults" }, buttons);
};

/** @param {object} fault @returns {Promise<unknown>} */
async function send(fault) {
  const reply = await fetch("/dev/faults", { method: "POST", body: JSON.stringify(fault) });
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
      return h("p", {}, h("b", { id: name, class: name !== "acknowledged" && calls > 0 && "wrong" }, count(calls)), name);
    }),
  );
  /** @param {"churn" | "load"} name @param {string} label */
  const toggle = (name, label) =>
    h("button", { role: "switch", "aria-checked": String(cluster[name]), "data-fault": name, "data-to": cluster[name] ? "off" : "on" }, label);
  const [add, heal] = [h("button", { "data-fault": "add" }, "Add a peer"), h("button", { "data-fault": "heal" }, "Heal all")];
  show("switches", toggle("load", "Load"), toggle("churn", "Churn"), add, heal);
  for (const [time, text] of cluster.deeds) addEvent(`${time} ${text}`, time, "injected", () => [text]);
  redraw();
}

onClick("fault", (fault, button) => {
  const peer = button.getAttribute("data-peer");
  show("refusal");
  send({ fault, peers: peer ? [peer] : [], to: button.getAttribute("data-to") })
    .then(refresh)
    .catch((/** @type {Error} */ error) => show("refusal", error.message));
});

byId("notice").after(h("p", { id: "refusal", role: "alert" }), h("div", { id: "counts" }), h("div", { id: "switches" }));
for (;;) {
  // The page itself says so if nothing answers.
  await refresh().catch(() => undefined);
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
}

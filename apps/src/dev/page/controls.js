// What `momonga dev` adds to the dashboard: buttons for faults, and the count of calls.

import { byId, count, h, onClick, show } from "/dashboard/dom.js";
import { redraw } from "/dashboard/main.js";
import { extension } from "/dashboard/peers.js";
import { addEvent } from "/dashboard/timeline.js";

/**
 * @typedef {{ name: string, id: string, zone: string, address: string, condition: string, is_slow: boolean, is_cut_off: boolean }} Slot
 * @typedef {{ peers: Slot[], former: [string, string][], deeds: [number, string][], churn: boolean, load: boolean, calls: Record<string, number> }} Scene
 */

const POLL_MILLIS = 250;
const LABELS = { kill: "Kill", freeze: "Freeze", slow: "Slow", partition: "Cut", wipe: "Wipe", heal: "Heal" };

/** @type {Scene} */
let scene = { peers: [], former: [], deeds: [], churn: false, load: false, calls: {} };
/** @param {string} id */
const slotOf = (id) => scene.peers.find((slot) => slot.id === id);

extension.name = (id) => slotOf(id)?.name ?? scene.former.find(([former]) => former === id)?.[1];

extension.peers = (found) =>
  scene.peers.map(({ id, zone, address, condition }) => {
    const view = condition === "running" ? found.find((peer) => peer.id === id)?.view : null;
    return { id, zone, address, view: view ?? null };
  });

extension.trouble = (id) => {
  const slot = slotOf(id);
  if (slot?.condition !== "running") return slot?.condition;
  if (slot.is_cut_off) return "cut off";
  return slot.is_slow ? "slow" : undefined;
};

extension.controls = (id) => {
  const slot = slotOf(id);
  if (!slot) return null;
  const runs = slot.condition === "running";
  /** @type {Record<string, boolean>} */
  const isPossible = {
    kill: runs || slot.condition === "frozen",
    freeze: runs,
    slow: runs && !slot.is_slow,
    partition: runs && !slot.is_cut_off,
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
  scene = /** @type {Scene} */ (await send({ fault: "show" }));
  show(
    "tally",
    ["acknowledged", "lost", "doubled"].map((name) => {
      const calls = scene.calls[name];
      return h("p", {}, h("b", { id: name, class: name !== "acknowledged" && calls > 0 && "wrong" }, count(calls)), name);
    }),
  );
  /** @param {"churn" | "load"} name @param {string} label */
  const toggle = (name, label) =>
    h("button", { role: "switch", "aria-checked": String(scene[name]), "data-fault": name, "data-to": scene[name] ? "off" : "on" }, label);
  const [add, heal] = [h("button", { "data-fault": "add" }, "Add a peer"), h("button", { "data-fault": "heal" }, "Heal all")];
  show("switches", toggle("load", "Load"), toggle("churn", "Churn"), add, heal);
  for (const [time, deed] of scene.deeds) addEvent(`${time} ${deed}`, time, "deed", () => [deed]);
  redraw();
}

onClick("fault", (fault, button) => {
  const peer = button.getAttribute("data-peer");
  show("refusal");
  send({ fault, peers: peer ? [peer] : [], to: button.getAttribute("data-to") })
    .then(refresh)
    .catch((/** @type {Error} */ error) => show("refusal", error.message));
});

byId("notice").after(h("p", { id: "refusal", role: "alert" }), h("div", { id: "tally" }), h("div", { id: "switches" }));
for (;;) {
  // The page itself says so if nothing answers.
  await refresh().catch(() => undefined);
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
}

// Says in words what is down, why, and what to do about it.

/** @import { Child, Overview, Problem } from "./types.js" */
import { byId, clockTime, count, counted, h, shardTitle, show } from "./dom.js";
import { chip, extension } from "./peers.js";
import { addEvent } from "./timeline.js";

const DEFAULT_URL = "http://127.0.0.1:7480";
/** An election takes less, and has an entry of its own in the timeline. */
const OUTAGE_MILLIS = 1500;

/** The services that are unavailable, and since when. @type {Map<string, { since: number, isNoted: boolean }>} */
const outages = new Map();

/** @param {Overview} overview @returns {void} */
export function showHealth({ totals, problems, peers: found, servedBy, isPartial }) {
  const peers = extension.peers(found);
  const silent = peers.filter((peer) => !peer.view).length;
  const services = totals.healthy + totals.degraded + totals.unavailable;
  const state = totals.unavailable ? "unavailable" : totals.degraded || silent ? "degraded" : "healthy";
  const worst = state === "unavailable" ? state : "degraded";
  setVerdict(
    state,
    totals[worst] ? `${count(totals[worst])} of ${counted(services, "service")} ${totals[worst] === 1 ? "is" : "are"} ${worst}.` : "All services are healthy.",
    silent ? `${count(silent)} of ${counted(peers.length, "peer")} ${silent === 1 ? "does" : "do"} not answer.` : `${counted(peers.length, "peer")} ${peers.length === 1 ? "answers" : "answer"}.`,
  );
  const side = totals.unavailable > 0 && silent > 0 && [
    "This is what ",
    chip(servedBy),
    " sees. If the silent peers are cut off and not down, services may work on their side: open this page there.",
  ];
  const notes = [extension.side(servedBy) ?? side, isPartial && [`Only the ${peers.length} peers round this one are shown, with their copies.`]];
  show(
    "problems",
    problems.filter(({ outage }) => outage).map(item),
    notes.map((note) => note && h("li", {}, note)),
    problems.filter(({ outage }) => !outage).map(item),
  );
}

/** @param {string} failure @param {number | undefined} answeredAt @returns {void} */
export function showIgnorance(failure, answeredAt) {
  if (!failure && !answeredAt) return setVerdict("unknown", "Asking the peer…");
  setVerdict("unknown", `This peer does not answer${failure && `: ${failure}`}.`, "The network's health is unknown.");
  show("problems", h("li", {}, answeredAt !== undefined && `What is below dates from ${clockTime(answeredAt)}. `, extension.adviceOnSilence));
}

/** @param {string} state @param {string[]} sentences @returns {void} */
function setVerdict(state, ...sentences) {
  byId("health").className = state;
  document.title = state === "healthy" ? "Momonga" : `Momonga: ${state}`;
  show("verdict", sentences.join(" "));
}

/** @param {Problem} problem @returns {Element} */
function item(problem) {
  const { service, state, shards, inState } = problem;
  const extent = shards > 1 ? ` in ${count(inState)} of ${count(shards)} shards` : "";
  return h("li", { "data-key": service }, shardTitle({ service, number: null }), ` is ${state}${extent}: `, cause(problem), " ", advice(problem));
}

/** @param {Problem} problem @returns {Child[]} */
function cause({ outage, members, silent, warning }) {
  const chips = silent.flatMap((id) => [" ", chip(id)]);
  if (outage === "noMember") return ["none of its members answers."];
  if (outage === "noMajority") return [`it has no majority, with ${silent.length} of ${counted(members, "member")} silent:`, ...chips, "."];
  if (outage === "noLeader") return ["a majority answers, but none leads."];
  if (warning) return [`${warning}.`];
  return silent.length ? ["it waits for", ...chips, " to return or be replaced."] : [`it has ${counted(members, "member")}, and lacks one that is in step.`];
}

/** @param {Problem} problem @returns {Child[]} */
function advice({ service, outage, members, silent, warning, recover }) {
  if (outage === "noLeader") return ["An election takes a second or two. If this lasts, see the members' logs."];
  if (!recover) return warning || silent.length ? [] : ["If this lasts, add a peer."];
  const url = new URL(".", location.href).href.replace(/\/$/, "");
  const command = h("code", {}, url === DEFAULT_URL ? recover : `${recover} --url ${url}`);
  const caveat = service === "_directory" && " Until then, services that have no answering member may be missing here.";
  if (members > 0 && 2 * silent.filter(extension.isWiped).length >= members) return ["Their copies are gone for good. Run ", command, ".", caveat];
  return ["Bring them back. Only if they are gone for good, run ", command, ".", caveat];
}

/** Puts the start and the end of each outage into the timeline. @param {Overview} overview @returns {void} */
export function noteOutages({ problems, totals }) {
  const now = Date.now();
  const down = problems.filter(({ outage }) => outage);
  /** @param {string} service @param {number} time @param {string} kind @param {() => Child[]} words */
  const note = (service, time, kind, words) => addEvent(`${kind} ${time} ${service}`, time, kind, () => [shardTitle({ service, number: null }), ...words()]);
  for (const problem of down) {
    const outage = outages.get(problem.service) ?? { since: now, isNoted: false };
    outages.set(problem.service, outage);
    if (outage.isNoted || now - outage.since < OUTAGE_MILLIS) continue;
    outage.isNoted = true;
    note(problem.service, outage.since, "outage", () => [h("span", {}, "is unavailable: ", cause(problem))]);
  }
  // With more than were sent, one that is missing may still be down.
  if (down.length < totals.unavailable) return;
  for (const [service, { isNoted }] of outages) {
    if (down.some((problem) => problem.service === service)) continue;
    outages.delete(service);
    if (isNoted) note(service, now, "replacement", () => ["is no longer unavailable"]);
  }
}

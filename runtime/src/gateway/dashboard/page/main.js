// Polls the peer, and has each part of the page show its share.

/** @import { Overview, Shard } from "./types.js" */
import { showCalls } from "./calls.js";
import { byId, onClick, show } from "./dom.js";
import { chooseService, request, suggestServices } from "./form.js";
import { showGraph } from "./graph.js";
import { showPeers } from "./peers.js";
import { showShards } from "./shards.js";
import { showTimeline } from "./timeline.js";

const POLL_MILLIS = 500;

const choice = { filter: "", state: "", offset: "0" };
/** @type {Shard | undefined} */
let traced;
/** @type {Overview | undefined} */
let latest;
/** Counts changes of the choice, so that an answer to an older one is followed up at once. */
let changes = 0;
let wake = () => {};

/** @returns {void} */
export function redraw() {
  showPeers(latest?.peers ?? []);
  showTimeline(latest?.events ?? []);
}

/** @param {Partial<typeof choice>} change @returns {void} */
function choose(change) {
  Object.assign(choice, change);
  changes += 1;
  wake();
}

/** @returns {Promise<string>} What the notice is to say. */
async function poll() {
  const asked = traced;
  const query = Object.entries({ ...choice, traced: asked?.title.service ?? "", hash: asked?.hash ?? "" });
  const reply = await request(`/dashboard/overview?${new URLSearchParams(query.filter(([, value]) => value))}`);
  byId("login").hidden = reply.status !== 401 && reply.status !== 403;
  document.body.classList.toggle("stale", !reply.ok);
  if (!reply.ok) return (await reply.json()).detail;
  const overview = /** @type {Overview} */ (await reply.json());
  latest = overview;
  traced ??= overview.shards.at(-1);
  redraw();
  showShards(overview, choice.state, traced?.id);
  showGraph(overview, asked);
  showCalls(overview.peers);
  suggestServices(overview.shards);
  return overview.isPartial ? `Only the ${overview.peers.length} peers round this one are shown, with their copies.` : "";
}

onClick("state", (state) => choose({ state: state === choice.state ? "" : state, offset: "0" }));
onClick("offset", (offset) => choose({ offset }));
onClick("shard", (id) => {
  traced = latest?.shards.find((shard) => shard.id === id);
  if (traced) chooseService(traced.title.service);
  choose({});
});
byId("filter").addEventListener("input", ({ target }) => choose({ filter: /** @type {HTMLInputElement} */ (target).value, offset: "0" }));
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const token = String(new FormData(/** @type {HTMLFormElement} */ (event.target)).get("token"));
  // Anything else is no token, and could not be sent in a header.
  sessionStorage.setItem("token", token.replace(/[^!-~]/g, ""));
  choose({});
});

/** @returns {Promise<never>} */
async function run() {
  for (;;) {
    const seen = changes;
    if (!document.hidden) {
      const notice = await poll().catch((/** @type {Error} */ error) => {
        document.body.classList.add("stale");
        return `This peer does not answer (${error.message}). Every other peer serves the same page.`;
      });
      show("notice", notice);
    }
    if (seen === changes) {
      await new Promise((resolve) => {
        wake = () => resolve(undefined);
        setTimeout(resolve, POLL_MILLIS);
      });
    }
  }
}

void run();

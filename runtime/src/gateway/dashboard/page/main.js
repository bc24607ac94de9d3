// Polls the peer, and has each part of the page show its share.

/** @import { Overview, Shard } from "./types.js" */
import { browseService } from "./actors.js";
import { showCalls, showNoCalls } from "./calls.js";
import { byId, onClick } from "./dom.js";
import { chooseService, suggestServices } from "./form.js";
import { showGraph } from "./graph.js";
import { noteOutages, showHealth, showIgnorance } from "./health.js";
import { showPeers } from "./peers.js";
import { showServices } from "./services.js";
import { causeOf, isAdmitted, request } from "./session.js";
import { showTimeline } from "./timeline.js";

const POLL_MILLIS = 500;
/** A frozen peer fails no request. It only keeps it waiting. */
const STALE_MILLIS = 4000;

const choice = { filter: "", state: "", offset: "0", opened: "", shardOffset: "0" };
/** @type {Shard | undefined} */
let traced;
/** @type {{ overview: Overview, time: number } | undefined} */
let latest;
/** Why the last poll has failed. */
let failure = "";
/** Counts changes of the choice, so that an answer to an older one is followed up at once. */
let changes = 0;
let wake = () => {};

/** @returns {void} */
export function redraw() {
  const current = latest && !failure && Date.now() - latest.time < STALE_MILLIS ? latest.overview : undefined;
  document.body.classList.toggle("stale", !current);
  if (current) showHealth(current);
  else showIgnorance(failure, latest?.time);
  if (!current) showNoCalls();
  if (latest) showServices(latest.overview, { ...choice, selected: traced?.id, isCurrent: Boolean(current) });
  showPeers(latest?.overview.peers ?? [], Boolean(current));
  showTimeline(latest?.overview.events ?? []);
}

/** @param {Partial<typeof choice>} change @returns {void} */
function choose(change) {
  Object.assign(choice, change);
  changes += 1;
  wake();
}

/** @returns {Promise<boolean>} Whether to go on, which is of no use without a token. */
async function poll() {
  const asked = traced;
  const query = Object.entries({ ...choice, traced: asked?.title.service ?? "", hash: asked?.hash ?? "" });
  const reply = await request(`dashboard/overview?${new URLSearchParams(query.filter(([, value]) => value))}`);
  if (!(await isAdmitted(reply))) return false;
  if (!reply.ok) throw new Error(await causeOf(reply));
  const overview = /** @type {Overview} */ (await reply.json());
  [latest, failure] = [{ overview, time: Date.now() }, ""];
  traced ??= overview.services.rows.at(-1);
  noteOutages(overview);
  showGraph(overview, asked);
  showCalls(overview.peers);
  suggestServices(overview.actors);
  return true;
}

/** @param {Shard | undefined} shard @returns {void} */
function select(shard) {
  traced = shard;
  if (shard) [chooseService, browseService].forEach((offer) => offer(shard.title.service));
}

onClick("state", (state) => choose({ state: state === choice.state ? "" : state, offset: "0" }));
onClick("offset", (offset) => choose({ offset }));
onClick("shard-offset", (shardOffset) => choose({ shardOffset }));
onClick("service", (name) => {
  const service = latest?.overview.services.rows.find(({ title }) => title.service === name);
  select(service);
  choose({ opened: name !== choice.opened && service && service.shards > 1 ? name : "", shardOffset: "0" });
});
onClick("shard", (id) => {
  select(latest?.overview.opened?.rows.find((shard) => shard.id === id));
  choose({});
});
byId("filter").addEventListener("input", ({ target }) => choose({ filter: /** @type {HTMLInputElement} */ (target).value, offset: "0" }));

/** @returns {Promise<void>} */
async function run() {
  for (;;) {
    const seen = changes;
    try {
      if (!document.hidden && !(await poll())) return;
    } catch (error) {
      failure = error instanceof Error && error.name === "Error" ? error.message : "it is down, or out of reach";
    }
    redraw();
    if (seen === changes) {
      await new Promise((resolve) => {
        wake = () => resolve(undefined);
        setTimeout(resolve, POLL_MILLIS);
      });
    }
  }
}

setInterval(redraw, STALE_MILLIS / 4);
void run();

// One page of the virtual peers, their totals, and the transfers under way.

/** @import { Overview, Shard } from "./types.js" */
import { count, h, shardTitle, show } from "./dom.js";
import { chip } from "./peers.js";

/** @param {Overview} overview @param {string} state @param {string | undefined} selected @returns {void} */
export function showShards({ totals, shards, page, transfers }, state, selected) {
  show(
    "totals",
    /** @type {const} */ (["healthy", "degraded", "unavailable"]).map((name) =>
      h(
        "button",
        { class: `state ${totals[name] ? name : ""}`, "data-state": name, "aria-pressed": String(name === state) },
        `${count(totals[name])} ${name}`,
      ),
    ),
  );
  const rows = shards.map((shard) => row(shard, shard.id === selected));
  show("shards", rows.length ? rows : h("tr", {}, h("td", { colspan: 6, class: "empty" }, "None matches.")));
  const end = page.offset + shards.length;
  show(
    "pager",
    page.of > page.size && [
      h("button", { "data-offset": page.offset - page.size, disabled: page.offset === 0 }, "Previous"),
      `${count(page.offset + 1)} to ${count(end)} of ${count(page.of)}`,
      h("button", { "data-offset": end, disabled: end >= page.of }, "Next"),
    ],
  );
  show("transfers", transfers.length ? transfers.map(transfer) : h("p", { class: "empty" }, "No transfer is under way."));
}

/** @param {Shard} shard @param {boolean} isSelected @returns {Element} */
function row({ id, title, actor, state, epoch, leader, members }, isSelected) {
  const lags = members.flatMap((member) => member.lag ?? []);
  return h(
    "tr",
    { "data-key": id, "data-shard": id, class: isSelected && "selected" },
    h("th", {}, h("button", { class: "plain", title: `Look up virtual peer ${id}` }, shardTitle(title))),
    h("td", { class: "dim" }, h("span", { class: "title" }, h("bdi", {}, actor))),
    h("td", {}, h("span", { class: `state ${state}` }, state)),
    h("td", { class: "number" }, epoch === null ? "–" : count(epoch)),
    h("td", { class: "members" }, members.map((it) => chip(it.id, { leads: it.id === leader, isSilent: !it.answers }))),
    h("td", { class: "number dim", title: "Entries that the slowest answering member lacks" }, lags.length ? count(Math.max(...lags)) : "–"),
  );
}

/** @param {Overview["transfers"][number]} transfer @returns {Element} */
function transfer({ shard, from, to, bytes, of }) {
  const size = of ? `${megabytes(Math.min(bytes, of))} of ${megabytes(of)} MB` : "preparing";
  const progress = h("progress", { value: of ? bytes : undefined, max: of || undefined });
  return h("p", { class: "transfer" }, shardTitle(shard), chip(from), "→", chip(to), progress, h("span", { class: "dim" }, size));
}

/** @param {number} bytes @returns {string} */
const megabytes = (bytes) => (bytes / 1e6).toFixed(1);

// One page of the services, the shards of the one that is opened, and the transfers under way.

/** @import { Child, Overview, Page, Service, Shard } from "./types.js" */
import { button, count, h, shardTitle, show } from "./dom.js";
import { chip } from "./peers.js";

const MAX_CHIPS = 9;

/** @typedef {{ state: string, opened: string, selected: string | undefined, isCurrent: boolean }} Look */

/** @param {Overview} overview @param {Look} look @returns {void} */
export function showServices({ totals, services, opened, transfers }, look) {
  const total = (/** @type {keyof typeof totals} */ name) =>
    h("button", { class: `state ${totals[name] ? name : ""}`, "data-state": name, "aria-pressed": String(name === look.state) }, `${count(totals[name])} ${name}`);
  show("totals", look.isCurrent && [total("healthy"), total("degraded"), total("unavailable")]);
  const rows = services.rows.flatMap((service) => {
    if (opened?.rows[0]?.title.service !== service.title.service) return serviceRow(service, look, false);
    const shardPager = pager(opened, "shard-offset", "Shards");
    return [serviceRow(service, look, true), ...opened.rows.map((shard) => shardRow(shard, look)), shardPager && wideRow(shardPager)];
  });
  show("rows", rows.length ? rows : wideRow("None matches."));
  show("pager", pager(services, "offset", "Services"));
  show("transfers", look.isCurrent && (transfers.length ? transfers.map(transfer) : h("p", { class: "empty" }, "No transfer is under way.")));
}

/** @param {Child} content @returns {Element} */
const wideRow = (content) => h("tr", { "data-key": "wide" }, h("td", { colspan: 3, class: "empty" }, content));

/** @param {Page<unknown>} page @param {string} attribute @param {string} label @returns {Child} */
function pager({ offset, size, of, rows }, attribute, label) {
  const end = offset + rows.length;
  return (
    of > size &&
    h(
      "nav",
      { "aria-label": label },
      button("Previous", offset > 0, { [`data-${attribute}`]: offset - size }),
      `${count(offset + 1)} to ${count(end)} of ${count(of)}`,
      button("Next", end < of, { [`data-${attribute}`]: end }),
    )
  );
}

/** @param {Service} service @param {Look} look @param {boolean} isOpen @returns {Element} */
function serviceRow(service, look, isOpen) {
  const { title, shards, inState, state } = service;
  const name = shardTitle({ ...title, number: null });
  const opens = shards > 1;
  return h(
    "tr",
    { "data-key": title.service, "data-service": title.service, class: !isOpen && service.id === look.selected && "selected" },
    h("th", {}, h("button", { class: "plain", "aria-expanded": opens && String(isOpen) }, name, opens && h("small", {}, ` ${count(shards)} shards`))),
    h("td", { class: "dim optional" }, h("bdi", {}, service.actor)),
    cells(service, look, inState < shards ? `${count(inState)} ${state}` : state),
  );
}

/** @param {Shard} shard @param {Look} look @returns {Element} */
function shardRow(shard, look) {
  return h(
    "tr",
    { "data-key": `shard ${shard.id}`, "data-shard": shard.id, class: `shard${shard.id === look.selected ? " selected" : ""}` },
    h("th", {}, h("button", { class: "plain", title: `Look up virtual peer ${shard.id}` }, `#${shard.title.number}`)),
    h("td", { class: "optional" }),
    cells(shard, look, shard.state),
  );
}

/** @param {Shard} shard @param {Look} look @param {string} stateText @returns {Element[]} */
function cells({ state, members, epoch, lag }, { isCurrent }, stateText) {
  const chips = members.slice(0, MAX_CHIPS).map(({ id, leads, isSilent }) => chip(id, isCurrent ? { leads, isSilent } : {}));
  return [
    h("td", {}, h("span", { class: `state ${isCurrent ? state : ""}` }, isCurrent ? stateText : "unknown")),
    h("td", { class: "members" }, chips, members.length > MAX_CHIPS && h("small", {}, `and ${count(members.length - MAX_CHIPS)} more`)),
    ...[epoch, lag].map((number) => h("td", { class: "number optional" }, number === null ? "–" : count(number))),
  ];
}

/** @param {Overview["transfers"][number]} transfer @returns {Element} */
function transfer({ shard, from, to, bytes, of }) {
  const size = of ? `${megabytes(Math.min(bytes, of))} of ${megabytes(of)} MB` : "preparing";
  const progress = h("progress", { value: of ? bytes : undefined, max: of || undefined });
  return h("p", { class: "transfer" }, shardTitle(shard), chip(from), "→", chip(to), progress, h("span", { class: "dim" }, size));
}

/** @param {number} bytes @returns {string} */
const megabytes = (bytes) => (bytes / 1e6).toFixed(1);

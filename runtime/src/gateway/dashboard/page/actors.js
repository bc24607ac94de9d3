// Browses, searches and inspects the actors of a service.

/** @import { Child, FoundPage, IndexStatus, UnawaitedFailure } from "./types.js" */
import { button, byId, counted, h, onClick, show } from "./dom.js";
import { causeOf, request } from "./session.js";

const PAGE_ITEMS = 20;
const MAX_CELL_CHARACTERS = 200;

const form = /** @type {HTMLFormElement} */ (byId("find"));
/** @param {string} name */
const field = (name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));

/** What the table shows, which the form may no longer say. There is a cursor for each page so far, and for the next. */
let shown = { service: "", conditions: "", cursors: /** @type {(string | null)[]} */ ([]) };
/** By the id of each part: the number of its latest request, since answers may overtake each other. @type {Map<string, number>} */
const latest = new Map();

/** @param {string} name @returns {void} */
export function browseService(name) {
  if (!name.startsWith("_")) field("service").value = name;
}

/** Keeps large integers as they are written, where the browser can. @param {string} text @returns {any} */
function parse(text) {
  const { rawJSON } = /** @type {{ rawJSON?: (source: string) => unknown }} */ (JSON);
  /** @param {string} _ @param {unknown} value @param {{ source: string }} [context] */
  const keep = (_, value, context) => (rawJSON && context && Number.isInteger(value) && !Number.isSafeInteger(value) ? rawJSON(context.source) : value);
  return JSON.parse(text, keep);
}

/** @param {string[]} parts @param {string} [body] @returns {Promise<any>} */
async function ask(parts, body) {
  // A browser would resolve these in the path, and so ask another route.
  if (parts.some((part) => /^\.\.?$/.test(part))) throw new Error("A browser cannot send the names . and ..; use the command `momonga`.");
  const reply = await request(`v1/${parts.map(encodeURIComponent).join("/")}`, body ? { method: "POST", body } : {}).catch(() => {
    throw new Error("No answer came.");
  });
  if (!reply.ok) throw new Error(await causeOf(reply));
  return parse(await reply.text());
}

/** @param {string} id @param {() => Promise<Child[]>} load @returns {Promise<void>} */
async function fill(id, load) {
  const number = (latest.get(id) ?? 0) + 1;
  latest.set(id, number);
  const children = await load().catch((error) => [h("p", { class: "refused" }, error.message)]);
  if (latest.get(id) === number) show(id, children);
}

/** The filter goes as it was typed, so that the peer can name a mistake. @param {object} more @returns {Promise<any>} */
const query = (more) => ask(["query", shown.service], `{${shown.conditions},${JSON.stringify(more).slice(1)}`);

/** @param {unknown} value @returns {Element} */
function cell(value) {
  const text = JSON.stringify(value) ?? "";
  return h("td", {}, h("code", {}, text.length > MAX_CELL_CHARACTERS ? `${text.slice(0, MAX_CELL_CHARACTERS)}…` : text));
}

/** @param {string} key @returns {Element} */
const keyButton = (key) => h("button", { class: "plain", "data-actor": key }, h("bdi", {}, key));

/** @param {string[]} titles @param {Element[]} rows @returns {Element} */
const table = (titles, rows) => h("table", {}, h("thead", {}, h("tr", {}, titles.map((title) => h("th", {}, title)))), h("tbody", {}, rows));

/** @type {{ order?: string, method?: string }} */
let paging = {};

/** @param {number} number @returns {Promise<Child[]>} */
async function loadPage(number) {
  const { cursors } = shown;
  const { items, next } = /** @type {FoundPage} */ (await query({ ...paging, limit: PAGE_ITEMS, cursor: cursors[number] }));
  cursors[number + 1] = next;
  const names = [...new Set(items.flatMap(({ fields }) => Object.keys(fields)))];
  const rows = items.map(({ key, fields, value, problem }) =>
    h("tr", {}, h("th", {}, keyButton(key)), names.map((name) => cell(Object.hasOwn(fields, name) ? fields[name] : undefined)), paging.method && cell(problem?.detail ?? value)),
  );
  return [
    items.length > 0 ? table(["Key", ...names, ...(paging.method ? [paging.method] : [])], rows) : h("p", { class: "empty" }, next ? "None so far." : "No actor matches."),
    h("nav", {}, button("Earlier", number > 0, { "data-page": number - 1 }), `Page ${number + 1}`, button("Further", next !== null, { "data-page": number + 1 })),
  ];
}

/** Of the index that is sorted by, if any. @returns {Promise<Child[]>} */
async function loadTotals() {
  const index = paging.order?.replace(/^-/, "");
  const { count, sum, mean, min, max } = await query({ aggregate: index ?? true });
  const [total, average, least, most] = [sum, mean, min?.value, max?.value].map((value) => JSON.stringify(value));
  return [counted(count, "actor"), min && `; ${index} from ${least} to ${most}`, typeof mean === "number" && `, sum ${total}, mean ${average}`];
}

/** @returns {Promise<Child[]>} */
async function loadIndexes() {
  const { items } = /** @type {{ items: IndexStatus[] }} */ (await ask(["services", shown.service, "indexes"]));
  /** @param {IndexStatus} index */
  const describe = ({ name, kind, ready, behind, left_out }) =>
    `${name} (${[kind, !ready && "not ready", behind && "behind", left_out > 0 && `${left_out} left out`].filter(Boolean).join(", ")})`;
  return [items.length > 0 ? `Indexes: ${items.map(describe).join("; ")}` : "It has no index to search by. `momonga index` adds one."];
}

/** @returns {Promise<Child[]>} */
async function loadFailures() {
  const { items } = /** @type {{ items: UnawaitedFailure[] }} */ (await ask(["services", shown.service, "failures"]));
  const rows = items.map(({ time, key, method, error }) => h("tr", {}, h("th", {}, keyButton(key)), [method, time, error].map((text) => h("td", {}, text))));
  return items.length > 0 ? [h("h3", {}, "Failed with nobody waiting"), table(["Key", "Method", "Time", "Error"], rows)] : [];
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const [filter, order, method] = ["where", "order", "method"].map((name) => field(name).value.trim() || undefined);
  const conditions = `"prefix":${JSON.stringify(field("prefix").value)},"where":${filter ?? "null"}`;
  [shown, paging] = [{ service: field("service").value, conditions, cursors: [null] }, { order, method }];
  void fill("found", () => loadPage(0));
  void fill("found-totals", loadTotals);
  void fill("indexes", loadIndexes);
  void fill("failures", loadFailures);
  void fill("actor", async () => []);
});
onClick("page", (number) => void fill("found", () => loadPage(Number(number))));
onClick("actor", async (key) => {
  const load = async () => JSON.stringify(await ask(["services", shown.service, "actors", key]), null, 2);
  await fill("actor", async () => [h("h3", {}, h("bdi", {}, key)), h("pre", { tabindex: 0 }, await load())]);
  byId("actor").scrollIntoView({ block: "nearest" });
});

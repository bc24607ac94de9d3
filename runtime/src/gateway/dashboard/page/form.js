// Requests to the peer, and the form that calls an actor.

/** @import { Shard } from "./types.js" */
import { byId, h, show } from "./dom.js";

const TIMEOUT_MILLIS = 8000;
const form = /** @type {HTMLFormElement} */ (byId("call"));
/** @param {string} name */
const field = (name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));

/** @type {Promise<Record<string, { methods: { name: string }[] }>> | undefined} */
let kinds;
/** @type {Shard[]} */
let inSight = [];

/** @param {string} path @param {RequestInit} [options] @returns {Promise<Response>} */
export function request(path, options) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : undefined;
  return fetch(path, { ...options, headers, signal: AbortSignal.timeout(TIMEOUT_MILLIS) });
}

/** @param {Shard[]} shards @returns {void} */
export function suggestServices(shards) {
  inSight = shards;
  const names = new Set(shards.map((shard) => shard.title.service).filter((name) => !name.startsWith("_")));
  show("services", [...names].map((value) => h("option", { value })));
}

/** @param {string} name @returns {void} */
export function chooseService(name) {
  if (!name.startsWith("_")) field("service").value = name;
}

field("method").addEventListener("focus", async () => {
  kinds ??= request("/v1/openapi.json").then(async (reply) => (await reply.json())["x-actors"]);
  const known = await kinds.catch(() => undefined);
  if (!known) kinds = undefined;
  const actor = inSight.find((shard) => shard.title.service === field("service").value)?.actor ?? "";
  show("methods", known?.[actor]?.methods?.map(({ name }) => h("option", { value: name })));
});

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const parts = [field("service").value, field("key").value, field("method").value.trim()];
  /** @param {string} look @param {string} text */
  const say = (look, text) => show("reply", h("span", { class: look }, text));
  // A browser would resolve these in the path, and so call another route.
  if (parts.some((part) => /^\.\.?$/.test(part))) return say("refused", "A browser cannot send the names . and ..; use `momonga call`.");
  say("dim", "…");
  try {
    const reply = await request(`/v1/call/${parts.map(encodeURIComponent).join("/")}`, { method: "POST", body: field("arguments").value });
    const text = await reply.text();
    if (reply.ok) return say("answered", text);
    const { detail, error, applied } = JSON.parse(text);
    say("refused", `${detail}${error === undefined ? "" : `: ${JSON.stringify(error)}`}${applied === "unknown" ? " (it may have been applied)" : ""}`);
  } catch {
    say("refused", "No answer came. The call may have been applied.");
  }
});

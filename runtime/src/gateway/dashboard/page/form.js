// The form that calls an actor.

import { byId, h, show } from "./dom.js";
import { causeOf, request } from "./session.js";

const form = /** @type {HTMLFormElement} */ (byId("call"));
/** @param {string} name */
const field = (name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));

/** @type {Promise<Record<string, { methods: { name: string }[] }>> | undefined} */
let kinds;
/** The kind of actor of each service. @type {Map<string, string>} */
let actors = new Map();
/** The last call, while it has no answer. @type {{ path: string, body: string } | undefined} */
let pending;

/** @param {[string, string][]} services @returns {void} */
export function suggestServices(services) {
  actors = new Map(services.filter(([name]) => !name.startsWith("_")));
  show("services", [...actors.keys()].map((value) => h("option", { value })));
}

/** @param {string} name @returns {void} */
export function chooseService(name) {
  if (!name.startsWith("_")) field("service").value = name;
}

field("method").addEventListener("focus", async () => {
  kinds ??= request("v1/openapi.json").then(async (reply) => (await reply.json())["x-actors"]);
  const known = await kinds.catch(() => undefined);
  if (!known) kinds = undefined;
  show("methods", known?.[actors.get(field("service").value) ?? ""]?.methods?.map(({ name }) => h("option", { value: name })));
});

/** @param {string} look @param {string} text @returns {void} */
const say = (look, text) => show("reply", h("span", { class: look }, text));

/** @param {{ path: string, body: string }} call @returns {Promise<[string, string]>} The look and the text of its outcome. */
async function send({ path, body }) {
  try {
    const reply = await request(path, { method: "POST", body });
    return reply.ok ? ["answered", await reply.text()] : ["refused", await causeOf(reply)];
  } catch {
    return ["refused", "No answer came. The call may have been applied."];
  }
}

// The second click of a double click, and a key that is held down, call nothing.
form.querySelector("button")?.addEventListener("click", (event) => event.detail > 1 && event.preventDefault());
form.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const parts = [field("service").value, field("key").value, field("method").value.trim()];
  const call = { path: `v1/call/${parts.map(encodeURIComponent).join("/")}`, body: field("arguments").value };
  if (pending?.path === call.path && pending.body === call.body) return;
  pending = undefined;
  // A browser would resolve these in the path, and so call another route.
  if (parts.some((part) => /^\.\.?$/.test(part))) return say("refused", "A browser cannot send the names . and ..; use `momonga call`.");
  pending = call;
  say("dim", "…");
  const outcome = await send(call);
  if (pending !== call) return;
  pending = undefined;
  say(...outcome);
});

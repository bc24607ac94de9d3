// Requests to the peer, with the token if it asks for one.

import { byId, show } from "./dom.js";

const TIMEOUT_MILLIS = 8000;

/** @param {string} path Relative, so that a proxy may serve the page under a prefix. @param {RequestInit} [options] @returns {Promise<Response>} */
export function request(path, options) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : undefined;
  return fetch(path, { ...options, headers, signal: AbortSignal.timeout(TIMEOUT_MILLIS) });
}

/** Why a request was refused. A proxy's own answers are no JSON. @param {Response} reply @returns {Promise<string>} */
export async function causeOf(reply) {
  const { detail, error, applied } = await reply.json().catch(() => ({ detail: `HTTP status ${reply.status}`, applied: "unknown" }));
  return `${detail}${error === undefined ? "" : `: ${JSON.stringify(error)}`}${applied === "unknown" ? " (it may have been applied)" : ""}`;
}

/** A fresh page has nothing of what the token had shown. @param {string} rejection @returns {void} */
function signOut(rejection) {
  sessionStorage.removeItem("token");
  sessionStorage.setItem("rejection", rejection);
  location.reload();
}

/** Shows either the network or the prompt for a token. @param {Response} reply @returns {Promise<boolean>} Whether it is the network. */
export async function isAdmitted(reply) {
  const hasToken = sessionStorage.getItem("token") !== null;
  const isRefused = reply.status === 401 || (reply.status === 403 && hasToken);
  if (isRefused && hasToken) signOut(`The token is not accepted: ${await causeOf(reply)}`);
  byId("login").hidden = !isRefused;
  byId("network").hidden = isRefused;
  byId("logout").hidden = isRefused || !hasToken;
  return !isRefused;
}

byId("logout").addEventListener("click", () => signOut(""));
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const token = String(new FormData(/** @type {HTMLFormElement} */ (event.target)).get("token"));
  // Anything else is no token, and could not be sent in a header.
  sessionStorage.setItem("token", token.replace(/[^!-~]/g, ""));
  location.reload();
});
show("rejection", sessionStorage.getItem("rejection"));
sessionStorage.removeItem("rejection");

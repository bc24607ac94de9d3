// Sends the player's messages in order, each exactly once, however often the way to the room fails.

/**
 * `seat` and `since` are set while an attempt may have arrived. A message with a `problem` is given up.
 * @typedef {{room: string, id: string, text: string, seat?: string, since?: number, problem?: string}} Message
 */

const PAUSE_MILLIS = 1000;
const TIMEOUT_MILLIS = 10_000;
/** Well within the ten minutes for which the peers remember an idempotency key. */
const PATIENCE_MILLIS = 300_000;

export class Outbox {
  /** They outlast a reload. @type {Message[]} */
  #messages = JSON.parse(sessionStorage.getItem("outbox") ?? "[]");
  #isSending = false;
  #place;
  #show;

  /** @param {() => {room?: string, seat?: string}} place Where the player is now. @param {(messages: Message[]) => void} show */
  constructor(place, show) {
    this.#place = place;
    this.#show = show;
    void this.#send();
  }

  /** @param {string} room @param {string} text @returns {void} */
  add(room, text) {
    this.#messages.push({ room, id: crypto.getRandomValues(new Uint32Array(2)).join("-"), text });
    void this.#send();
  }

  /** @param {Message} message @returns {void} */
  remove(message) {
    this.#messages = this.#messages.filter((other) => other !== message);
    this.#save();
  }

  /** @returns {void} */
  #save() {
    sessionStorage.setItem("outbox", JSON.stringify(this.#messages));
    this.#show(this.#messages);
  }

  /** @returns {Promise<void>} */
  async #send() {
    this.#save();
    if (this.#isSending) return;
    this.#isSending = true;
    for (let message; (message = this.#messages.find(({ problem }) => !problem)); ) {
      const isSettled = await this.#attempt(message);
      this.#save();
      if (!isSettled) await new Promise((resolve) => setTimeout(resolve, PAUSE_MILLIS));
    }
    this.#isSending = false;
  }

  /** @param {Message} message @returns {Promise<boolean>} Whether it is sent or given up. */
  async #attempt(message) {
    const { room, seat } = this.#place();
    if (!message.seat && room !== message.room) message.problem = "not sent: you have left that room";
    if (message.since && Date.now() - message.since > PATIENCE_MILLIS) message.problem = "this may not have been sent";
    if (message.problem) return true;
    // A repeat must name the same seat, or it would count as another message.
    message.seat ??= seat;
    if (!message.seat) return false;
    message.since ??= Date.now();
    this.#save();
    const request = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(message) };
    const reply = await fetch("say", { ...request, signal: AbortSignal.timeout(TIMEOUT_MILLIS) }).catch(() => undefined);
    if (reply?.ok) this.remove(message);
    else if (reply?.status === 422) message.problem = `not sent: ${await reply.text().catch(() => "refused")}`;
    else if (reply?.status === 409) message.seat = message.since = undefined;
    return Boolean(reply?.ok || message.problem);
  }
}

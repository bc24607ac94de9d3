import { Outbox } from "./outbox.js";

/** @typedef {{players: {name: string, address: string}[], lines: {name: string, text: string}[], said: number}} RoomView */

const RECONNECT_MILLIS = 1000;
/** The server sends something at least every three seconds. */
const SILENCE_MILLIS = 9000;
const KEPT_LINES = 1000;

/** @type {(id: string) => HTMLElement} */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(id: string) => HTMLInputElement} */
const field = (id) => /** @type {HTMLInputElement} */ (part(id));

/** Where the player wants to be. It outlasts a reload. @type {{room: string, name: string} | null} */
let visit = JSON.parse(sessionStorage.getItem("visit") ?? "null");
/** @type {{events?: EventSource, timer?: number, seat?: string}} */
let link = {};
/** How many of the room's lines have been shown. @type {number | undefined} */
let said;
let shownRooms = "";

/**
 * Strings become text, never markup.
 * @type {(tag: string, ...children: (Node | string)[]) => HTMLElement}
 */
const element = (tag, ...children) => {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
};

/** A player's text runs in its own direction, and does not disturb that of its neighbours. @type {(text: string) => HTMLElement} */
const isolated = (text) => element("bdi", text);

const outbox = new Outbox(
  () => ({ room: visit?.room, seat: link.seat }),
  (messages) => {
    const items = messages.map((message) => {
      const item = element("li", isolated(message.text), " ", element("small", message.problem ?? "sending…"));
      if (message.problem) item.appendChild(element("button", "Discard")).addEventListener("click", () => outbox.remove(message));
      return item;
    });
    part("outbox").replaceChildren(...items);
  },
);

/** @type {(rooms: Record<string, number>) => void} */
const showRooms = (rooms) => {
  if (shownRooms === JSON.stringify(rooms)) return;
  shownRooms = JSON.stringify(rooms);
  const focused = /** @type {HTMLButtonElement | null} */ (part("rooms").querySelector(":focus"))?.value;
  const fullestFirst = Object.entries(rooms).sort(([, one], [, other]) => other - one);
  const buttons = fullestFirst.map(([room, players]) => {
    const button = Object.assign(element("button", isolated(room), element("small", `${players} here`)), { value: room });
    button.addEventListener("click", () => {
      field("wanted").value = room;
      field("wanted").form?.requestSubmit();
    });
    return button;
  });
  part("rooms").replaceChildren(...buttons.map((button) => element("li", button)));
  buttons.find(({ value }) => value === focused)?.focus();
};

/** @type {(view: RoomView) => void} */
const showRoom = (view) => {
  const badges = view.players.map(({ name, address }) => element("li", element("b", isolated(name)), " ", element("small", address)));
  part("room").hidden = false;
  part("title").textContent = visit?.room ?? "";
  part("players").replaceChildren(...badges);

  const list = part("lines");
  const isAtEnd = list.scrollHeight - list.scrollTop - list.clientHeight < 8;
  const fresh = said === undefined ? view.lines : view.lines.slice(Math.max(view.lines.length - (view.said - said), 0));
  said = Math.max(view.said, said ?? 0);
  list.append(...fresh.map(({ name, text }) => element("li", element("b", isolated(name)), " ", isolated(text))));
  while (list.children.length > KEPT_LINES) list.firstChild?.remove();
  if (isAtEnd) list.scrollTop = list.scrollHeight;
};

/** @type {(isOnline: boolean) => void} */
const showConnection = (isOnline) => {
  document.body.classList.toggle("offline", !isOnline);
  part("connection").textContent = isOnline ? "" : "Reconnecting…";
};

/** @type {() => void} */
const disconnect = () => {
  link.events?.close();
  clearTimeout(link.timer);
  link = {};
};

/** @type {() => void} */
const reconnect = () => {
  disconnect();
  showConnection(false);
  link.timer = setTimeout(connect, RECONNECT_MILLIS);
};

/** @type {() => void} */
const connect = () => {
  disconnect();
  const events = new EventSource(`events?${new URLSearchParams(visit ?? {})}`);
  link = { events, timer: setTimeout(reconnect, 3 * SILENCE_MILLIS) };
  /** @type {<T>(kind: string, handle: (data: T) => void) => void} */
  const on = (kind, handle) =>
    events.addEventListener(kind, ({ data }) => {
      clearTimeout(link.timer);
      link.timer = setTimeout(reconnect, SILENCE_MILLIS);
      showConnection(true);
      handle(JSON.parse(data));
    });
  events.addEventListener("error", reconnect);
  on("alive", () => {});
  on("hall", showRooms);
  on("room", showRoom);
  on("seat", (/** @type {string} */ seat) => {
    link.seat = seat;
    // The room may have closed and begun anew meanwhile.
    said = undefined;
    part("lines").replaceChildren();
  });
  on("refused", (/** @type {string} */ reason) => {
    goTo(null);
    part("problem").textContent = `You cannot enter: ${reason}.`;
  });
};

/** @type {(wanted: typeof visit) => void} */
const goTo = (wanted) => {
  visit = wanted;
  sessionStorage.setItem("visit", JSON.stringify(visit));
  part("room").hidden = true;
  part("problem").textContent = "";
  connect();
};

part("enter").addEventListener("submit", (event) => {
  event.preventDefault();
  goTo({ room: field("wanted").value.trim(), name: field("name").value });
});

part("say").addEventListener("submit", (event) => {
  event.preventDefault();
  if (visit) outbox.add(visit.room, field("text").value);
  field("text").value = "";
});

[field("wanted").value, field("name").value] = [visit?.room ?? "", visit?.name ?? ""];
connect();

/** @typedef {{players: {name: string, address: string}[], lines: {name: string, text: string}[]}} RoomView */

/** @type {(id: string) => HTMLElement} */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(id: string) => HTMLInputElement} */
const field = (id) => /** @type {HTMLInputElement} */ (part(id));

/** @type {{events?: EventSource, room?: string, seat?: string}} */
const visit = {};

/**
 * Strings become text, never markup.
 * @type {(tag: string, ...children: (Node | string)[]) => HTMLElement}
 */
const element = (tag, ...children) => {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
};

/** @type {(problem: string) => void} */
const complain = (problem) => {
  part("problem").textContent = problem;
};

/** @type {<T>(path: string, show: (state: T) => void) => EventSource} */
const watch = (path, show) => {
  const events = new EventSource(path);
  events.addEventListener("problem", (event) => complain(event.data));
  events.addEventListener("message", (event) => {
    complain("");
    show(JSON.parse(event.data));
  });
  return events;
};

/** @type {(rooms: Record<string, number>) => void} */
const showRooms = (rooms) => {
  const items = Object.entries(rooms).map(([room, players]) => {
    const button = element("button", element("span", room), element("small", `${players} here`));
    button.addEventListener("click", () => {
      field("wanted").value = room;
      field("wanted").form?.requestSubmit();
    });
    return element("li", button);
  });
  part("rooms").replaceChildren(...items);
};

/** @type {(view: RoomView) => void} */
const showRoom = ({ players, lines }) => {
  const badges = players.map(({ name, address }) => element("li", element("b", name), " ", element("small", address)));
  part("room").hidden = false;
  part("title").textContent = visit.room ?? "";
  part("players").replaceChildren(...badges);
  part("lines").replaceChildren(...lines.map(({ name, text }) => element("li", element("b", name), " ", text)));
  part("lines").scrollTop = part("lines").scrollHeight;
};

part("enter").addEventListener("submit", (event) => {
  event.preventDefault();
  const room = field("wanted").value.trim();
  visit.events?.close();
  part("room").hidden = true;
  visit.room = room;
  visit.events = watch(`room?${new URLSearchParams({ room, name: field("name").value })}`, showRoom);
  visit.events.addEventListener("seat", (seated) => (visit.seat = seated.data));
});

part("say").addEventListener("submit", async (event) => {
  event.preventDefault();
  const text = field("text").value;
  field("text").value = "";
  const body = JSON.stringify({ room: visit.room, seat: visit.seat, text });
  const sent = fetch("say", { method: "POST", headers: { "content-type": "application/json" }, body });
  const problem = await sent.then((reply) => reply.text(), String);
  complain(problem);
  if (problem) field("text").value ||= text;
});

watch("hall", showRooms);

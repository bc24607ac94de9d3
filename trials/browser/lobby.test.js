import assert from "node:assert/strict";
import { test } from "node:test";

import { isInSight, network, program, screenshot, shows, visitors, waitFor } from "./harness.js";

const ROOM = "<i>chess</i> & go/9";
const MALLORY = "<img src=x onerror=alert(1)>";

async function say(page, text) {
  await page.getByLabel("Message", { exact: true }).fill(text);
  await page.keyboard.press("Enter");
}

async function enter(page, name, room) {
  await page.getByLabel("Your name").fill(name);
  await page.getByLabel("Room").fill(room);
  await page.getByRole("button", { name: "Enter" }).click();
}

const urlsOf = (peers) => [...peers.values()].map((peer) => peer.url).join(",");

test("the lobby keeps its rooms and players while its leaders are killed", async (context) => {
  const lobby = program(context, "lobby");
  const peers = await network(lobby, 5, "--replace-after", "1s");
  const urls = urlsOf(peers);
  const healthy = (service) =>
    waitFor(`${service} to be healthy`, () => {
      const [shard] = JSON.parse(lobby.run("status", service, "--json", "--url", urls)).virtual_peers;
      return shard.state === "healthy" && shard.members.every((member) => peers.has(member)) && shard;
    });
  const web = await lobby.start("web", "--listen", "127.0.0.1:0", "--url", urls);
  const open = await visitors(context);

  const [ada, mallory] = [await open(web.url), await open(web.url)];
  await enter(ada, "Ada", ` ${ROOM} `);
  await mallory.getByLabel("Your name").fill(MALLORY);
  await mallory.getByRole("button", { name: ROOM }).click();
  await shows(ada, "#players b", [MALLORY, "Ada"]);

  const lines = [];
  for (const service of ["rooms", "hall"]) {
    await healthy("_directory");
    await Promise.all(["rooms", "hall"].map(healthy));
    const { leader } = await healthy(service);
    await peers.get(leader).kill();
    peers.delete(leader);
    await say(ada, `<b>${service}</b> has lost its leader`);
    lines.push(`Ada <b>${service}</b> has lost its leader`);
    await shows(mallory, "#lines li", lines);
    await shows(mallory, "#players b", [MALLORY, "Ada"]);
  }

  const newcomer = await open(web.url);
  await shows(newcomer, "#rooms button", [`${ROOM}2 here`]);
  assert.equal(await ada.locator("main img, main i").count(), 0);
  await screenshot(ada, "lobby");
  await say(mallory, "   ");
  await shows(mallory, "#outbox small", ["not sent: a message needs 1 to 500 characters"]);
  await mallory.close();
  await shows(ada, "#players b", ["Ada"]);
  await shows(newcomer, "#rooms button", [`${ROOM}1 here`]);
});

test("messages arrive once and in order, whatever fails on their way", async (context) => {
  const lobby = program(context, "lobby");
  const peers = await network(lobby, 3);
  const serve = (address) => lobby.start("web", "--listen", address, "--url", urlsOf(peers));
  lobby.run("status", "--wait", "60s", "--url", urlsOf(peers));
  const web = await serve("127.0.0.1:0");
  const page = await (await visitors(context))(web.url);
  await enter(page, "Ada", "chess");

  await page.route("**/say", async (route) => (await route.fetch(), route.abort()), { times: 1 });
  await say(page, "its reply is lost");
  await say(page, "next");
  await shows(page, "#outbox li", []);
  const lines = ["Ada its reply is lost", "Ada next"];
  await shows(page, "#lines li", lines);

  const majority = [...peers.values()].slice(1);
  majority.forEach((peer) => peer.signal("SIGSTOP"));
  for (const text of ["one", "two", "three"]) {
    await say(page, text);
    lines.push(`Ada ${text}`);
  }
  await shows(page, "#outbox small", ["sending…", "sending…", "sending…"]);
  await shows(page, "#notices span", ["Reconnecting…", ""]);
  majority.forEach((peer) => peer.signal("SIGCONT"));
  await shows(page, "#outbox li", []);
  await shows(page, "#lines li", lines);

  await web.kill();
  await shows(page, "#notices span", ["Reconnecting…", ""]);
  await say(page, "four");
  await serve(new URL(web.url).host);
  await shows(page, "#lines li", [...lines, "Ada four"]);
  await shows(page, "#notices span", ["", ""]);
});

test("the page suits many tabs, many rooms, a phone and text from right to left", async (context) => {
  const lobby = program(context, "lobby");
  const peers = await network(lobby, 1);
  const web = await lobby.start("web", "--listen", "127.0.0.1:0", "--url", urlsOf(peers));
  for (let number = 0; number < 200; number += 1) {
    const body = JSON.stringify({ room: `empty ${number}`, players: 0 });
    assert.ok((await fetch(`${urlsOf(peers)}/v1/call/hall/hall/list`, { method: "POST", body })).ok);
  }
  const open = await visitors(context);
  const page = await open(web.url, { width: 390, height: 844 });
  await enter(page, "   ", "go");
  await shows(page, "#problem", ["You cannot enter: a name needs 1 to 40 characters."]);
  await enter(page, "דנה", "go");
  await shows(page, "#rooms li:first-child", ["go1 here"]);
  await say(page, "2 more players?");
  await say(page, "שלום Momonga לכולם");
  await shows(page, "#lines li", ["דנה 2 more players?", "דנה שלום Momonga לכולם"]);
  await shows(page, "#lines bdi:dir(ltr)", ["2 more players?"]);
  const [name, text] = await Promise.all([0, 1].map((at) => page.locator("#lines bdi").nth(at).boundingBox()));
  assert.ok(name.x + name.width <= text.x);
  await page.reload();
  await shows(page, "#title", ["go"]);
  assert.ok(await isInSight(page.locator("#say")));
  await screenshot(page, "lobby-phone");

  const tabs = [await open(web.url, { beside: page }), await open(web.url, { beside: page })];
  for (const tab of tabs) await enter(tab, "Ada", "go");
  const talk = async (lines) => {
    for (let number = 0; number < lines; number += 1) await say(tabs[number % 2], String(number));
  };
  await talk(20);
  await page.locator("#lines li").nth(21).waitFor({ state: "attached" });
  await page.locator("#lines").evaluate((list) => (list.scrollTop = 30));
  await talk(40);
  await page.locator("#lines li").nth(61).waitFor({ state: "attached" });
  assert.equal(await page.locator("#lines").evaluate((list) => list.scrollTop), 30);
});

test("a token for its two services is enough, once they are deployed", async (context) => {
  const lobby = program(context, "lobby");
  const peers = await network(lobby, 1, "--require-token");
  const serve = (...scope) => lobby.start("web", "--listen", "127.0.0.1:0", "--url", urlsOf(peers), "--token", lobby.run("token", "--data", "0", ...scope));
  await (await serve()).kill();
  const page = await (await visitors(context))((await serve("--service", "rooms", "--service", "hall")).url);
  await enter(page, "Ada", "chess");
  await say(page, "hello");
  await shows(page, "#lines li", ["Ada hello"]);
  await shows(page, "#rooms button", ["chess1 here"]);
});

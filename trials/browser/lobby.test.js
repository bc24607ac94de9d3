import assert from "node:assert/strict";
import { test } from "node:test";

import { program, screenshot, shows, visitors, waitFor } from "./harness.js";

const ROOM = "<i>chess</i> & go/9";
const MALLORY = "<img src=x onerror=alert(1)>";

async function say(page, text) {
  await page.getByLabel("Message", { exact: true }).fill(text);
  await page.getByRole("button", { name: "Send" }).click();
}

test("the lobby keeps its rooms and players while its leaders are killed", async (context) => {
  const lobby = program(context, "lobby");
  lobby.run("init", "--data", "0");
  const peers = new Map();
  for (const data of ["0", "1", "2", "3", "4"]) {
    const join = data === "0" ? [] : ["--join", lobby.run("ticket", "--data", "0")];
    const peer = await lobby.start("start", "--data", data, "--replace-after", "1s", "--stop-with-stdin", ...join);
    await waitFor("a peer to join", async () => (await fetch(`${peer.url}/v1/health`)).ok);
    peers.set(peer.line.split(" ")[1], peer);
  }
  const urls = [...peers.values()].map((peer) => peer.url).join(",");
  const healthy = (service) =>
    waitFor(`${service} to be healthy`, () => {
      const [shard] = JSON.parse(lobby.run("status", service, "--json", "--url", urls)).virtual_peers;
      return shard.state === "healthy" && shard.members.every((member) => peers.has(member)) && shard;
    });
  const web = await lobby.start("web", "--listen", "127.0.0.1:0", "--url", urls);
  const open = await visitors(context);

  const [ada, mallory] = [await open(web.url), await open(web.url)];
  await ada.getByLabel("Your name").fill("Ada");
  await ada.getByLabel("Room").fill(` ${ROOM} `);
  await ada.getByRole("button", { name: "Enter" }).click();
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
  await shows(mallory, "#problem", ["a message needs 1 to 500 characters"]);
  await mallory.close();
  await shows(ada, "#players b", ["Ada"]);
  await shows(newcomer, "#rooms button", [`${ROOM}1 here`]);
});

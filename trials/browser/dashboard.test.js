import assert from "node:assert/strict";
import { test } from "node:test";

import { program, screenshot, shows, visitors, waitFor } from "./harness.js";

const MARKUP = `<img src=x onerror=alert(1)>"'/&amp;`;

const row = (page, service) => page.locator("#shards tr").filter({ has: page.getByTitle(service, { exact: true }) });
const press = (page, peer, name) => page.getByLabel(`Peer ${peer}`, { exact: true }).getByRole("button", { name }).click();

/** Waits until the service shows as healthy and `isRight`. Returns its leader and members, read at one moment. */
const healthy = (page, service, isRight = () => true) =>
  waitFor(`${service} to be healthy`, async () => {
    const [shard] = await row(page, service).evaluateAll((rows) =>
      rows.map((it) => ({
        state: it.querySelector(".state").textContent,
        leader: it.querySelector(".leads")?.textContent,
        members: [...it.querySelectorAll(".chip")].map((chip) => chip.textContent),
      })),
    );
    return shard?.state === "healthy" && isRight(shard) && shard;
  });

async function call(page, fields) {
  for (const [label, text] of Object.entries(fields)) await page.locator("#call").getByLabel(label).fill(text);
  await page.getByRole("button", { name: "Call", exact: true }).click();
}

test("a leader is killed by its button and replaced, and nothing is lost", async (context) => {
  const momonga = program(context, "momonga");
  const { url } = await momonga.start("dev", "--stop-with-stdin");
  momonga.run("deploy", MARKUP, "--actor", "kv", "--url", url);
  const page = await (await visitors(context))(url);
  const acknowledged = async () => Number((await page.locator("#acknowledged").textContent()).replaceAll(",", ""));

  await call(page, { Service: MARKUP, Key: MARKUP, Method: "put", Arguments: JSON.stringify({ value: MARKUP }) });
  await shows(page, "#reply", ["1"]);
  await healthy(page, "_directory", ({ members }) => members.length === 5);
  const { leader } = await healthy(page, MARKUP);
  await press(page, leader, "Kill");
  await healthy(page, MARKUP, ({ members }) => members.length === 3 && !members.includes(leader));
  await page.locator("#timeline li", { hasText: `${MARKUP}replaced${leader}with` }).first().waitFor();
  await page.locator("#timeline li", { hasText: `Killed ${leader}.` }).waitFor();
  await row(page, MARKUP).click();
  await page.locator("#route", { hasText: MARKUP }).locator(".chip").first().waitFor();
  await page.locator("#graph .link").first().waitFor({ state: "attached" });
  await screenshot(page, "dashboard");

  // The first peer is the one that the page's requests go to.
  await page.getByRole("button", { name: "Heal all" }).click();
  await healthy(page, "_directory", ({ members }) => members.length === 5);
  await press(page, "A", "Freeze");
  await healthy(page, "_directory", ({ members }) => !members.includes("A"));
  const before = await acknowledged();
  await waitFor("more calls", async () => (await acknowledged()) > before + 100);
  await shows(page, "#lost, #doubled", ["0", "0"]);
  await call(page, { Method: "get", Arguments: "" });
  await shows(page, "#reply", [JSON.stringify({ value: MARKUP, version: 1 })]);
  assert.equal(await page.locator("main img").count(), 0);
});

test("a started peer asks for a token, pages through thousands of virtual peers, and has no controls", async (context) => {
  const momonga = program(context, "momonga");
  momonga.run("init", "--data", "a");
  const peer = await momonga.start("start", "--data", "a", "--require-token", "--stop-with-stdin");
  const token = momonga.run("token", "--data", "a");
  momonga.run("deploy", "many", "--actor", "kv", "--shards", "4096", "--replicas", "1", "--url", peer.url, "--token", token);
  const page = await (await visitors(context))(peer.url);

  await page.getByLabel("Admin token").fill(` ${token} `);
  await page.getByRole("button", { name: "Sign in" }).click();
  await shows(page, "#totals button", ["4,096 healthy", "1 degraded", "0 unavailable"]);
  await page.getByRole("button", { name: "Next" }).click();
  await page.getByText("26 to 50 of 4,097").waitFor();
  await screenshot(page, "thousands");
  await page.getByLabel("Filter by service").fill(" DIRECT ");
  await shows(page, "#shards th", ["_directory"]);
  assert.equal(await page.locator("[data-fault]").count(), 0);
  await peer.kill();
  await page.getByText("This peer does not answer").waitFor();
});

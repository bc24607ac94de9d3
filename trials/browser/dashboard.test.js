import assert from "node:assert/strict";
import { test } from "node:test";

import { isInSight, network, program, screenshot, shows, visitors, waitFor } from "./harness.js";

const MARKUP = `<img src=x onerror=alert(1)>"'/&amp;`;

const row = (page, service) => page.locator("#rows tr").filter({ has: page.getByTitle(service, { exact: true }) });
const control = (page, peer, name) => page.getByLabel(`Peer ${peer}`, { exact: true }).getByRole("button", { name });
const press = (page, peer, name) => control(page, peer, name).click();
const says = (page, selector, text) => page.locator(selector, { hasText: text }).first().waitFor();

async function dev(context, peers, size) {
  const momonga = program(context, "momonga");
  const started = await momonga.start("dev", "--peers", String(peers), "--stop-with-stdin");
  const page = await (await visitors(context))(started.url, size);
  await says(page, "#verdict", `All services are healthy. ${peers} peers answer.`);
  return { ...started, page, run: (...words) => momonga.run(...words, "--url", started.url) };
}

/** Nothing on the page says that anything works. */
async function claimsNothing(page) {
  await says(page, "#verdict", "The network's health is unknown.");
  await says(page, "#problems", "What is below dates from");
  await waitFor("no claim of health", async () => (await page.locator(".state.healthy, .members .leads").count()) === 0);
  assert.equal(await page.locator("#rows .state").first().textContent(), "unknown");
}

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

test("a lost majority is explained, and so is one that is gone for good", async (context) => {
  const { page, run, url, kill } = await dev(context, 5);
  const [first, second] = (await healthy(page, "visits")).members;
  run("fault", "kill", first, second);
  await says(page, "#problems li", /visits is unavailable: it has no majority, with 2 of 3 members silent.*Bring them back/);
  await says(page, "#health.unavailable", "2 of 5 peers do not answer");
  await says(page, "#timeline .outage", "visitsis unavailable");
  await screenshot(page, "outage");

  // The later call's answer stays, although the earlier one's comes after it.
  const late = page.waitForResponse(/call\/visits/);
  await call(page, { Service: "visits", Method: "get" });
  await call(page, { Service: "no  such" });
  await (await late).finished();
  await page.waitForResponse(/overview/);
  assert.match(await page.locator("#reply").innerText(), /"no {2}such"/);

  run("fault", "wipe", first, second);
  run("fault", "heal");
  await says(page, "#problems li", new RegExp(`visits is unavailable.*gone for good\\. Run momonga recover visits --url ${url}`));
  await kill();
  await claimsNothing(page);
  assert.deepEqual(new Set(await page.locator(".card .state").allTextContents()), new Set(["unknown"]));
});

test("a partition shows the side that works, and says which that is", async (context) => {
  const { page, run } = await dev(context, 5);
  await healthy(page, "_directory", ({ members }) => members.length === 5);
  run("fault", "partition", "C", "D", "E");
  await says(page, "#problems li", "This page shows the side of C D E. What it lacks may work on the side of A B.");
  await healthy(page, "_directory", ({ members }) => members.length === 3);
  run("fault", "kill", "A", "B", "C", "D", "E");
  await claimsNothing(page);
});

test("the controls act once, keep the focus, explain themselves and say what they wait for", async (context) => {
  const { page, run } = await dev(context, 4);
  const acknowledged = () => JSON.parse(run("fault", "show")).calls.acknowledged;
  await call(page, { Service: "load", Key: "0", Method: "add", Arguments: '{"amount": 5}' });
  await shows(page, "#reply", ["5"]);
  await page.getByRole("button", { name: "Call", exact: true }).dblclick({ delay: 60 });
  await shows(page, "#reply", ["10"]);
  const before = acknowledged();
  await waitFor("more calls", () => acknowledged() > before + 100);
  assert.equal(run("call", "load/0", "get"), "10");
  await shows(page, "#lost, #doubled", ["0", "0"]);

  for (const word of ["epoch", "Doubled", "Churn", "Wipe"]) assert.ok(await page.locator(".hint b", { hasText: word }).isVisible());
  const { leader } = await healthy(page, "visits");
  await control(page, leader, "Slow").press("Enter");
  await says(page, ".card .state", "slow");
  await shows(page, ":focus", ["Slow"]);
  await page.getByRole("switch", { name: "Churn" }).click();
  await says(page, "#waiting", `Churn waits for ${leader} to be healed or replaced.`);
  await page.getByRole("switch", { name: "Churn" }).click();

  await control(page, leader, "Wipe").dblclick({ delay: 60 });
  await says(page, "#timeline li", `Wiped ${leader}.`);
  await healthy(page, "visits", ({ members }) => !members.includes(leader));
  assert.equal(JSON.parse(run("fault", "show")).former.length, 1);
  await shows(page, ":focus", ["Wipe"]);
});

test("health, members and leaders are in sight on a phone and with 16 peers, and no button moves", async (context) => {
  const { page, run } = await dev(context, 16, { width: 1280, height: 800 });
  run("fault", "load", "off");
  for (const [width, height, victim] of [[1280, 800, "P"], [390, 844, "O"]]) {
    await page.setViewportSize({ width, height });
    await healthy(page, "visits");
    const place = async () => [await page.locator("#rows").boundingBox(), await control(page, "A", "Wipe").boundingBox()].map(({ x, y }) => [x, y]);
    const [rows, button] = await place();
    run("fault", "kill", victim);
    await says(page, "#verdict", `${victim === "P" ? 1 : 2} of 16 peers`);
    assert.deepEqual((await place())[0], rows);
    if (width > 1000) assert.deepEqual((await place())[1], button);
    await healthy(page, "visits", ({ members }) => !members.includes(victim));
    for (const part of [page.locator("#verdict"), row(page, "visits").locator(".leads"), row(page, "visits").locator(".chip").last()]) {
      assert.ok(await isInSight(part), `${part} at ${width}`);
    }
    assert.equal(await page.locator("html").evaluate((it) => it.scrollWidth), width);
    await screenshot(page, `width-${width}`);
  }
});

test("a service whose only member is gone stays listed, and a frozen peer is not believed", async (context) => {
  const momonga = program(context, "momonga");
  const peers = await network(momonga, 3);
  const run = (...words) => momonga.run(...words, "--url", [...peers.values()][0].url);
  run("status", "--wait", "60s");
  run("deploy", "lone", "--actor", "kv", "--replicas", "1");
  const [member] = JSON.parse(run("status", "lone", "--json")).virtual_peers[0].members;
  const [served, other] = [...peers].filter(([id]) => id !== member).map(([, peer]) => peer);
  await peers.get(member).kill();

  const page = await (await visitors(context))(served.url);
  await says(page, "#problems li", "lone is unavailable: none of its members answers.");
  await shows(page, "#totals .unavailable", ["1 unavailable"]);
  await other.kill();
  await shows(page, "#totals .unavailable", ["2 unavailable"]);
  await says(page, "#problems li", "If the silent peers are cut off and not down");
  served.signal("SIGSTOP");
  await claimsNothing(page);
});

test("a started peer asks for a token, gives each service one row that opens, and has no controls", async (context) => {
  const momonga = program(context, "momonga");
  const [peer] = (await network(momonga, 1, "--require-token")).values();
  const page = await (await visitors(context))(peer.url);
  const [, ...words] = (await page.locator("#login code").textContent()).replace("FOLDER", "0").split(" ");
  const token = momonga.run(...words);
  const long = ["east", "west"].map((end) => `${"billing-of-the-customers-".repeat(4)}${end}`);
  const deploy = (...words) => momonga.run("deploy", ...words, "--actor", "kv", "--replicas", "1", "--url", peer.url, "--token", token);
  deploy("all", "--shards", "4096");
  long.forEach((name) => deploy(name));
  const signIn = async (text) => {
    await page.getByLabel("Admin token").fill(text);
    await page.getByRole("button", { name: "Sign in" }).click();
  };

  await signIn("wrong");
  await says(page, "#rejection", "The token is not accepted");
  await signIn(` ${token} `);
  await shows(page, "#totals button", ["3 healthy", "1 degraded", "0 unavailable"]);
  await shows(page, "#rows th", ["_directory", "all 4,096 shards", ...long]);
  assert.ok(await page.locator("#rows th").last().evaluate((it) => it.scrollWidth <= it.clientWidth));
  await row(page, "all").getByRole("button").press("Enter");
  await page.getByRole("button", { name: "Next" }).click();
  await page.getByText("26 to 50 of 4,096").waitFor();
  await screenshot(page, "thousands");
  await page.getByLabel("Filter by name").fill(" DIRECT ");
  await shows(page, "#rows th", ["_directory"]);
  assert.deepEqual(await page.locator("#services option").evaluateAll((all) => all.map((it) => it.value)), ["all", ...long]);
  assert.equal(await page.locator("[data-fault]").count(), 0);

  await page.getByRole("button", { name: "Sign out" }).click();
  await signIn(momonga.run("token", "--data", "0", "--valid-for", "5s"));
  await says(page, "#rejection", "expired");
  assert.doesNotMatch(await page.content(), /billing|_directory/);
});

test("a service's actors are browsed, searched and inspected, and their texts stay text", async (context) => {
  const { page, run, url } = await dev(context, 3);
  run("deploy", "orders", "--actor", "kv", "--shards", "3");
  const put = (key, total) => fetch(`${url}/v1/call/orders/${encodeURIComponent(key)}/put`, { method: "POST", body: `{"value": {"total": ${total}}}` });
  await Promise.all([put(MARKUP, "9007199254740993"), ...Array.from({ length: 24 }, (_, total) => put(`order ${total}`, total))]);
  const find = async (fields) => {
    for (const [label, text] of Object.entries(fields)) await page.locator("#find").getByLabel(label).fill(text);
    await page.getByRole("button", { name: "Find" }).click();
  };

  await row(page, "orders").click();
  await find({});
  await says(page, "#found-totals", "25 actors");
  await page.getByRole("button", { name: "Further" }).click();
  await shows(page, "#found tbody th", ["order 5", "order 6", "order 7", "order 8", "order 9"]);

  await find({ Where: '{"total": {"$gt": 21}}', Order: "-total" });
  await says(page, "#found .refused", "momonga index orders total");
  run("index", "orders", "total", "--method", "get", "--path", "value.total");
  await find({});
  await shows(page, "#found tbody :is(th, td)", [MARKUP, "9007199254740993", "order 23", "23", "order 22", "22"]);
  await says(page, "#found-totals", "3 actors; total from 22 to 9007199254740993");
  await says(page, "#indexes", "total (value)");
  await page.locator("#found").getByRole("button", { name: MARKUP }).click();
  await says(page, "#actor pre", "9007199254740993");
  assert.equal(await page.locator("#actors img").count(), 0);
  await screenshot(page, "actors");
});

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";

import { EventSource } from "eventsource";

import { network, program } from "./harness.js";

test("npm's eventsource learns of a gap, although it had got no message before its peer restarted", async (context) => {
  const momonga = program(context, "momonga");
  const [peer] = (await network(momonga, 1)).values();
  const events = new EventSource(`${peer.url}/v1/topics/news`);
  context.after(() => events.close());
  const [opening] = await once(events, "subscribed");
  assert.ok(opening.data && opening.lastEventId);

  const gap = new Promise((resolve) => events.addEventListener("gap", resolve));
  await peer.kill();
  await momonga.start("start", "--data", "0", "--http", new URL(peer.url).host, "--stop-with-stdin");
  await gap;
});

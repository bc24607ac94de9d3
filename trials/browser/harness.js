// Starts programs and Chromium for one test, and ends them after it.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";

import { chromium } from "playwright-core";

/** Only a hang takes this long. */
const HANG_MILLIS = 90_000;

export async function waitFor(what, look) {
  const deadline = Date.now() + HANG_MILLIS;
  while (Date.now() < deadline) {
    const found = await look();
    if (found) return found;
    await sleep(50);
  }
  throw new Error(`waited in vain for ${what}`);
}

export const shows = (page, selector, texts) =>
  waitFor(`${selector} to be ${texts}`, async () => isDeepStrictEqual(await page.locator(selector).allTextContents(), texts));

/** Only if SCREENSHOTS names a folder. */
export async function screenshot(page, name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
}

/** One of the workspace's programs, with a folder that is removed after the test. */
export function program(test, name) {
  const path = resolve(process.env.CARGO_TARGET_DIR ?? "target", "debug", name);
  const folder = mkdtempSync(join(tmpdir(), "momonga-"));
  const env = { TMPDIR: folder, RUST_LOG: "warn", MOMONGA_LISTEN: "127.0.0.1:0", MOMONGA_HTTP: "127.0.0.1:0" };
  const kills = [];
  test.after(async () => {
    await Promise.all(kills.map((kill) => kill()));
    rmSync(folder, { recursive: true });
  });
  return {
    run: (...words) => execFileSync(path, words, { cwd: folder, env, encoding: "utf8" }).trim(),
    /** Its first line must end in a URL. */
    async start(...words) {
      const child = spawn(path, words, { cwd: folder, env, stdio: ["pipe", "pipe", "inherit"] });
      const ended = once(child, "exit");
      // `dev` must end its own peers, which it does when its input closes.
      const kill = () => (words[0] === "dev" ? child.stdin.end() : child.kill("SIGKILL"), ended);
      kills.push(kill);
      for await (const line of createInterface(child.stdout)) return { line, url: line.split(" ").at(-1), kill, signal: (name) => child.kill(name) };
      throw new Error(`${name} ${words[0]} did not start`);
    },
  };
}

/** Starts peers in the folders 0, 1 and so on. Returns them by their ids. */
export async function network(momonga, size, ...flags) {
  momonga.run("init", "--data", "0");
  const peers = new Map();
  for (let number = 0; number < size; number += 1) {
    const data = String(number);
    const join = number === 0 ? [] : ["--join", momonga.run("ticket", "--data", "0")];
    const peer = await momonga.start("start", "--data", data, "--stop-with-stdin", ...flags, ...join);
    await waitFor("a peer to join", async () => (await fetch(`${peer.url}/v1/health`)).ok);
    peers.set(peer.line.split(" ")[1], { ...peer, data });
  }
  return peers;
}

/** Returns a function that opens a page as a new visitor, or as a further tab `beside` another. An error in any page fails the test. */
export async function visitors(test) {
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? onPath.find(existsSync) });
  test.after(() => browser.close());
  return async (url, { width = 1440, height = 900, beside } = {}) => {
    const page = await (beside?.context() ?? (await browser.newContext({ viewport: { width, height } }))).newPage();
    page.setDefaultTimeout(HANG_MILLIS);
    page.on("pageerror", (error) => {
      throw error;
    });
    await page.goto(url);
    return page;
  };
}

/** Whether an element is wholly on the screen, without scrolling. */
export const isInSight = (locator) =>
  locator.evaluate((element) => {
    const { top, bottom, left, right, width } = element.getBoundingClientRect();
    const { innerWidth, innerHeight } = element.ownerDocument.defaultView;
    return width > 0 && top >= 0 && left >= 0 && bottom <= innerHeight && right <= innerWidth;
  });

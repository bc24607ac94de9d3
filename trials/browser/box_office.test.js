import { resolve } from "node:path";
import { test } from "node:test";

import { program, screenshot, shows, visitors, waitFor } from "./harness.js";

const MARKUP = `<img src=x onerror=alert(1)>"&amp;`;

test("the box office's admin page finds imported shows, adds them up and looks inside", async (context) => {
  const office = program(context, "box-office");
  const { url } = await office.start("dev", "--peers", "3", "--stop-with-stdin");
  const run = (...words) => office.run(...words, "--url", url);
  const admin = await office.start("admin", "--port", "0", "--url", url);
  run("import", "shows", "--method", "announce", "--file", resolve("examples/box_office/shows.csv"));
  for (const method of ["hold", "pay"]) run("call", "shows/tokyo/01", method, JSON.stringify({ seat: "A1", guest: MARKUP }));

  const page = await (await visitors(context))(admin.url);
  await shows(page, "[role=status]", ["5 shows have taken 80."]);
  await shows(page, "td button", ["tokyo/02", "tokyo/01", "berlin/01"]);
  await page.getByRole("button", { name: "tokyo/01" }).click();
  await page.locator("code", { hasText: "<img src=x" }).waitFor();
  await screenshot(page, "box-office");
  await page.getByRole("button", { name: "More" }).click();
  await shows(page, "td button", ["berlin/02", "berlin/03"]);

  for (const [search, keys] of [
    [{ title: "FLÖTE" }, "berlin/01"],
    [{ title: "千本" }, "tokyo/01"],
    [{ words: "a prince", tags: "family" }, "berlin/01,berlin/02"],
    [{ city: "tokyo", tags: "opera" }, "tokyo/02"],
    [{ title: MARKUP }, ""],
  ]) {
    // A search of texts may lag behind the import.
    await waitFor(JSON.stringify(search), async () => {
      await page.goto(`${admin.url}/?${new URLSearchParams(search)}`);
      return (await page.locator("td button, img, [role=alert]").allTextContents()).join() === keys;
    });
  }
});

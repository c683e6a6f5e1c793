// Finding one's way on the page, and what it says when its figures are not fresh.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { Site, card, closeBrowser, eventually, says, stop } from "./harness.js";

after(closeBrowser);

test("the keyboard finds a job by its note and moves through the list, and refreshes leave the focus alone", async (t) => {
  const site = await Site.start(t);
  for (const name of ["alpha", "beta", "gamma"]) site.declare("Lock", name, { maxLocks: 2 });
  await site.hold("worker", "--lock=gamma", "--note=Invoice 42");
  const page = await site.open();
  const [names, title] = [page.locator("#rows b"), page.locator("main h2")];
  await says(names, /^gamma\nalpha\nbeta$/);

  await page.keyboard.press("j");
  await says(title, /alpha/);
  await site.hold("other", "--lock=beta");
  await says(names, /^beta\ngamma\nalpha$/);
  await says(page.locator(":focus"), /^alpha/);

  await page.keyboard.type("/invoice 42");
  await says(names, /^gamma$/);
  await page.keyboard.press("Enter");
  await says(page.locator("tr.sought"), /worker/);
  await page.reload();
  await says(title, /gamma/);
  await page.getByRole("searchbox").fill("no such thing");
  await says(page.locator("#rows"), /Nothing matches/);
});

test("it follows a dark theme, and a narrow window shows one pane at a time with nothing cut off", async (t) => {
  const site = await Site.start(t);
  await site.hold("w".repeat(253), `--lock=${"n".repeat(253)}`, `--note=${"x".repeat(512)}`, "--max-locks=1");
  const page = await site.open({ viewport: { width: 360, height: 700 }, colorScheme: "dark" });
  const brightness = () => page.evaluate(() => Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)));
  assert.ok((await brightness()) < 50);
  await page.emulateMedia({ colorScheme: "light" });
  assert.ok((await brightness()) > 200);

  const overflowing = () =>
    page.evaluate(
      () =>
        [...document.querySelectorAll("html, #rows, main")].filter((each) => each.scrollWidth > each.clientWidth)
          .length,
    );
  await says(page.locator("#rows"), /nnn/);
  assert.deepEqual([await page.locator("main").isVisible(), await overflowing()], [false, 0]);
  await page.locator("#rows a").click();
  await page.locator("canvas").first().waitFor();
  assert.deepEqual([await page.locator("nav").isVisible(), await overflowing()], [false, 0]);
  await page.getByRole("link", { name: "All" }).click();
  await page.locator("nav").waitFor();
});

test("figures are called stale while Redis or the server is silent, and the outage is a gap in the history", async (t) => {
  const site = await Site.start(t);
  await site.hold("worker", "--lock=database", "--max-locks=5", "--lease=10m");
  const page = await site.open();
  const [notices, freshness] = [page.locator("#notices"), page.locator("#freshness")];
  await says(card(page, "Holders"), /worker/);

  await page.getByRole("button", { name: "Pause" }).click();
  await says(notices, /Paused\. These figures are from \d\d:\d\d:\d\d/);
  await page.keyboard.press("p");
  await says(freshness, /Sampled/);

  site.redis?.kill("SIGSTOP");
  await says(notices, /These figures are stale.*Redis at/);
  await says(freshness, /Stale for \d+s/);
  await says(card(page, "Holders"), /worker/);
  site.redis?.kill("SIGCONT");
  await says(freshness, /Sampled/);
  const { history } = await (await fetch(`${site.url}api/detail?kind=Lock&namespace=default&name=database`)).json();
  const known = history.points.map((/** @type {{level: object | null}} */ { level }) => level !== null);
  assert.deepEqual(known.slice(-3), [true, false, true]);

  await stop(site.server ?? assert.fail(), "SIGTERM");
  assert.equal(site.server?.exitCode, 0);
  await says(notices, /stale.*the page's server gives no figures/);
});

test("it starts without Redis, says so, and catches up", async (t) => {
  const site = await Site.start(t);
  await stop(site.redis ?? assert.fail());
  const page = await site.open();
  await says(page.locator("#notices"), /There are no figures yet.*Redis/);
  assert.equal(await page.locator("#rows").innerText(), "");
  await site.startRedis();
  await says(page.locator("#rows"), /No lock or tracker is declared or in use/);
  await page.goto(`${site.url}#kind=Lock&namespace=default&name=databse`);
  await says(card(page, "Verdict"), /neither declared nor in use/);
});

test("a lock that Redis refuses to show is listed with the reason", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "database", {});
  const page = await site.open();
  await says(card(page, "Verdict"), /Nobody waits/);
  site.ask("ACL", "SETUSER", "default", "-@scripting");
  await says(page.locator("#rows"), /database\s+unreadable/);
  await says(card(page, "Verdict"), /It cannot be read.*Redis/s);
  site.ask("ACL", "SETUSER", "default", "+@all");
  await says(card(page, "Verdict"), /Nobody waits/);
});

test("a hold-back after a restart of Redis is named", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "database", { leaseSeconds: 600 });
  await site.hold("worker", "--lock=database");
  const page = await site.open();
  await says(card(page, "Holders"), /worker/);
  await stop(site.redis ?? assert.fail());
  await site.startRedis();
  await says(card(page, "Verdict"), /Grants are held back for another \d+m.*Redis restarted/s);
});

test("the hold-back of an empty Redis names `penstock init`, and the copied command ends it", async (t) => {
  const site = await Site.start(t, { init: false });
  site.declare("Lock", "database", { leaseSeconds: 600 });
  const job = site.job("worker", "--lock=database");
  const page = await site.open();
  await says(card(page, "Verdict"), /Grants are held back for another \d+m.*Redis was empty.*penstock init/s);
  await site.paste(page.getByRole("button", { name: "Copy: If this Redis is new" }));
  await job.admitted();
});

test("a long list says that it is cut, the filter finds the rest, and -n keeps to one namespace", async (t) => {
  const site = await Site.start(t);
  const lock = "apiVersion: penstock.dev/v1alpha1\\nkind: Lock\\nmetadata: {name: lock-%s}\\n---\\n";
  site.shell(`printf '${lock}' {100..349} | penstock apply -n shop -f -`);
  site.declare("Lock", "elsewhere", {});
  await site.serve(["-n", "shop"]);
  const page = await site.open();
  await says(page.locator("#rows > p"), /The first 200 of 250/);
  await page.getByRole("searchbox").fill("shop/lock-349");
  await says(page.locator("main h2"), /lock-349/);
});

test("viewers cause no calls to Redis", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "database", {});
  await site.serve();
  const detail = async () => (await fetch(`${site.url}api/detail?kind=Lock&namespace=default&name=database`)).json();
  await eventually("the first reading", detail);
  const started = Date.now();
  site.ask("CONFIG", "RESETSTAT");
  for (let request = 0; request < 300; request++)
    await Promise.all([detail(), (await fetch(`${site.url}api/overview`)).text()]);
  const calls = () => {
    const counts = site.ask("INFO", "commandstats").matchAll(/cmdstat_(?:fcall|evalsha):calls=(\d+)/g);
    return [...counts].reduce((sum, [, count]) => sum + Number(count), 0);
  };
  await eventually("the sampler's own calls are counted", calls);
  // A reading and the client's heartbeat each second, and one to spare.
  assert.ok(calls() <= 3 * ((Date.now() - started) / 1000 + 2), `${calls()} calls`);
});

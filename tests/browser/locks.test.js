// What the page says of locks and trackers that real jobs hold.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { Site, card, closeBrowser, eventually, says, stop } from "./harness.js";

after(closeBrowser);

test("a full lock comes first and names who is in the way, and the copied revoke lets the waiter in", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "archive", { maxLocks: 2 });
  site.declare("Tracker", "http", {});
  site.declare("Lock", "database", { maxLocks: 1 }, "shop");
  const holder = await site.hold("cron-1", "-n=shop", "--lock=database", "--note=nightly export");
  const waiter = site.job("web-7", "-n=shop", "--lock=database", "--note=migrate");
  const page = await site.open();

  await says(page.locator("#rows"), /^NEEDS ATTENTION\ndatabase\nfull\nshop\n1 waiting.*NOBODY WAITS\narchive.*http/s);
  await says(card(page, "Verdict"), /The lock is full, with 1 of 1 held\s+cron-1 \(nightly export\) has held longest/);
  await says(card(page, "Queue"), /1\s+web-7\s+migrate\s+<?\d+s/);
  await says(page.locator("#freshness"), /Sampled every/);

  await site.paste(page.getByRole("button", { name: "Copy: Revoke cron-1" }));
  assert.equal(await holder.ended(), 74);
  await waiter.admitted();
  await says(card(page, "Verdict"), /Nobody waits\s+web-7/);
  await says(page.locator(".bar.held:not(.open)"), /^cron-1 \(nightly export\)$/);
  await says(page.locator(".bar.waited:not(.open)"), /^web-7 \(migrate\)$/);
  await says(page.locator(".bar.open"), /^web-7 \(migrate\)$/);

  const { history } = await (await fetch(`${site.url}api/detail?kind=Lock&namespace=shop&name=database`)).json();
  const levels = history.points.flatMap((/** @type {{level: object | null}} */ { level }) =>
    level ? JSON.stringify(level) : [],
  );
  assert.ok(levels.includes('{"used":1,"limit":1,"waiting":1}'), levels);
  assert.equal(levels.at(-1), '{"used":1,"limit":1,"waiting":0}');
  const paintsUse = (/** @type {HTMLCanvasElement} */ canvas) => {
    const pixels = canvas.getContext("2d")?.getImageData(0, 0, canvas.width, canvas.height).data ?? [];
    return pixels.some((red, at) => at % 4 === 0 && (pixels[at + 2] ?? 0) - red > 150);
  };
  await eventually("the chart has its blue line", () => page.locator("[data-chart=use] canvas").evaluate(paintsUse));
});

test("keys show their shares of a total, and the copied resize keeps the rest of the declaration", async (t) => {
  const site = await Site.start(t);
  const rates = [{ name: "requests", limit: 600, periodSeconds: 60, burst: 100, perKey: false }];
  const spec = { maxLocks: 3, leaseSeconds: 40, suspend: false, minReplicas: 0, maxTotal: 4, rates };
  site.declare("Lock", "llm", spec);
  await site.hold("a", "--lock=llm", "--key=acme", "--weight=3");
  await site.hold("b", "--lock=llm", "--key=globex");
  const waiter = site.job("c", "--lock=llm", "--key=globex");
  const page = await site.open();

  await says(card(page, "Verdict"), /The total has no room: 4 of 4 held over all keys/);
  await says(card(page, "Keys"), /acme\s+3\/3\s+75%\s+0\s+globex\s+1\/3\s+25%\s+1/);
  await says(card(page, "Rules"), /4 over all keys\s*in the way\s+Rate “requests”\s+600 every 1m, in bursts of 100/);
  await page.getByRole("spinbutton").fill("9");
  await site.paste(page.getByRole("button", { name: "Copy: Set the total" }));
  await waiter.admitted();
  assert.deepEqual(JSON.parse(site.shell("penstock status llm -o json")).locks[0].spec, { ...spec, maxTotal: 9 });
});

test("a suspension, a back-off and a spent rate are each named, and the copied command ends each", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "api", { suspend: true, rates: [{ name: "calls", limit: 1, periodSeconds: 3600 }] });
  site.shell("penstock back-off api 30m");
  const first = site.job("first", "--lock=api");
  const page = await site.open();

  await says(card(page, "Verdict"), /The lock is suspended.*1 waits/s);
  await site.paste(page.getByRole("button", { name: "Copy: Resume" }));
  await says(card(page, "Verdict"), /The lock backs off for another 2\dm/);
  await site.paste(page.getByRole("button", { name: "Copy: End the back-off" }));
  await first.admitted();
  site.job("second", "--lock=api");
  await says(card(page, "Verdict"), /The rate “calls” is used up\s+It allows 1 every 1h/);
  await site.paste(page.getByRole("button", { name: "Copy: Set the rate" }));
  await says(card(page, "Rules"), /2 every 1h/);
});

test("the key that is full is named with its own holder, and not with the oldest of another key", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "tenants", { maxLocks: 2, perKey: true });
  await site.hold("bystander", "--lock=tenants", "--key=acme");
  await site.hold("culprit", "--lock=tenants", "--key=globex");
  site.job("heavy", "--lock=tenants", "--key=globex", "--weight=2");
  const page = await site.open();
  await says(card(page, "Verdict"), /The key globex has no room for a weight of 2, with 1 of 2 held\s+culprit/);
  await says(card(page, "Commands"), /Revoke culprit/);
  await says(page.locator("#rows"), /1\/2 per key, no total/);
  await says(card(page, "Rules"), /2 at once for each key.*Total\s+none/s);
});

test("the back-off to end is that of the paused key, and not of an earlier waiter's full one", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "tenants", { maxLocks: 1, perKey: true });
  site.shell("penstock back-off tenants 30m --key globex");
  await site.hold("holder", "--lock=tenants", "--key=acme");
  site.job("earlier", "--lock=tenants", "--key=acme");
  const page = await site.open();
  await says(card(page, "Queue"), /earlier/);
  const paused = site.job("paused", "--lock=tenants", "--key=globex");
  await says(card(page, "Verdict"), /The key globex backs off for another 2\dm/);
  await site.paste(page.getByRole("button", { name: "Copy: End the back-off of the key globex" }));
  await paused.admitted();
});

test("each waiter has its own cause, and each command is for the waiter that the page speaks of", async (t) => {
  const site = await Site.start(t);
  const rate = { name: "calls", limit: 1, periodSeconds: 3600, perKey: true };
  site.declare("Lock", "api", { maxLocks: 1, rates: [rate] });
  site.shell("penstock exec --lock api --key spent -- true; penstock back-off api 30m --key paused");
  await site.hold("holder", "--lock=api", "--key=taken");
  const page = await site.open();
  const queue = async (/** @type {string} */ key) => {
    const job = site.job(`for-${key}`, "--lock=api", `--key=${key}`);
    await says(card(page, "Queue"), new RegExp(`for-${key}`));
    return job;
  };
  await queue("taken");
  const paused = await queue("paused");
  const spent = await queue("spent");
  await says(card(page, "Queue"), /for-taken.*\sfull\s.*for-paused.*back-off, \d+m.* left.*for-spent.*rate calls/s);

  await says(card(page, "Verdict"), /The key paused backs off/);
  assert.doesNotMatch(await card(page, "Commands").innerText(), /Set the|Revoke/);
  await site.paste(page.getByRole("button", { name: "Copy: End the back-off of the key paused" }));
  await paused.admitted();

  site.shell("penstock back-off api 30m --key other");
  site.job("for-other", "--lock=api", "--key=other");
  await says(card(page, "Queue"), /for-other/);
  await says(card(page, "Verdict"), /The rate “calls” is used up for the key spent/);
  assert.doesNotMatch(await card(page, "Commands").innerText(), /back-off|Revoke/);
  await page.getByRole("spinbutton").fill("3600");
  await site.paste(page.getByRole("button", { name: "Copy: Set the rate" }));
  await spent.admitted();
});

test("a key's back-off shows with its time left though nobody waits, and the copied command ends it", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "api", { perKey: true });
  site.shell("penstock back-off api 30m --key acme");
  const page = await site.open();
  await says(card(page, "Verdict"), /Nobody waits.*1 key backs off/s);
  await says(card(page, "Keys that back off"), /acme\s+2\dm/);
  await site.paste(card(page, "Keys that back off").getByRole("button"));
  site.shell("penstock exec --lock api --key acme --wait 0 -- true");
});

test("a waiter with a long lease is still held back when others are not", async (t) => {
  const site = await Site.start(t, { init: false });
  const job = site.job("patient", "--lock=database", "--max-locks=1", "--lease=1h");
  await site.job("other", "--lock=other", "--max-locks=1").admitted();
  const page = await site.open();
  await says(card(page, "Verdict"), /Grants are held back for another 5\dm/);
  await says(card(page, "Queue"), /patient.*recovering, 5\dm/s);
  await site.paste(page.getByRole("button", { name: "Copy: If this Redis is new" }));
  await job.admitted();
});

test("a drain that waits for a block or a hold-back says so", async (t) => {
  const site = await Site.start(t);
  site.declare("Tracker", "jobs", { blocked: true, leaseSeconds: 600 });
  site.job("ci-7", "--drain=jobs");
  const page = await site.open();
  await says(card(page, "Verdict"), /ci-7.*closed the gate.*held busy by hand/s);
  await says(card(page, "Drainers"), /ci-7.*blocked/s);
  await stop(site.redis ?? assert.fail());
  await site.startRedis();
  await eventually("the drain is back", () => site.shell("penstock status jobs").includes("ci-7"));
  site.declare("Tracker", "jobs", { leaseSeconds: 600 });
  await says(card(page, "Verdict"), /ci-7.*closed the gate.*It is held back for up to \d+m/s);
});

test("callers that disagree on a limit are shown, and the lowest applies", async (t) => {
  const site = await Site.start(t);
  await site.hold("careful", "--lock=database", "--max-locks=1");
  site.job("careless", "--lock=database", "--max-locks=5");
  const page = await site.open();
  await says(card(page, "Verdict"), /Callers disagree on the limit: 1, 5\s+.*the lowest applies/);
  await says(card(page, "Holders"), /careful\s+sh\s+1\s/);
  await says(card(page, "Queue"), /careless\s+sh\s+5\s/);
  await site.paste(page.getByRole("button", { name: "Copy: Declare it" }));
  await says(card(page, "Rules"), /declared\s+Limit\s+1 at once/);
});

test("a lock that nobody waits for is not free while its rate is used up, or it has no limit", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "api", { rates: [{ name: "calls", limit: 1, periodSeconds: 3600 }] });
  site.shell("penstock exec --lock api -- true");
  site.declare("Lock", "deleted", {});
  await site.hold("worker", "--lock=deleted");
  site.shell("penstock delete lock deleted");
  const page = await site.open();
  await says(page.locator("#rows"), /api\nrate used up.*deleted\nno limit/s);
  await says(card(page, "Verdict"), /The rate “calls” is used up.*Nobody waits, but the next request would/s);
  await page.locator("#rows a").last().click();
  await says(card(page, "Verdict"), /The lock has no limit/);
  await site.paste(page.getByRole("button", { name: "Copy: Declare it" }));
  await says(card(page, "Rules"), /declared\s+Limit\s+1 at once/);
});

test("a burst that is in the way is named, and the copied command raises it", async (t) => {
  const site = await Site.start(t);
  site.declare("Lock", "llm", { rates: [{ name: "tokens", limit: 6000, periodSeconds: 3600, burst: 1000 }] });
  const flags = ["--lock=llm", "--cost=tokens=1000"];
  await site.hold("first", ...flags);
  const waiters = ["second", "third"].map((name) => site.job(name, ...flags));
  const page = await site.open();
  await says(card(page, "Verdict"), /The rate “tokens” is used up.*2 wait, the longest for ([4-9]|\d\d)s/s);
  // What has drained since the grant cannot be refunded.
  const { token } = JSON.parse(site.shell("penstock status llm -o json")).locks[0].holders[0];
  site.shell(`penstock settle tokens=0 --lock llm --token ${token}`);
  await says(card(page, "Verdict"), /The burst of the rate “tokens” is in the way/);
  await site.paste(page.getByRole("button", { name: "Copy: Set the burst" }));
  for (const waiter of waiters) await waiter.admitted();
});

test("a tracker names its drainer and whom that waits for, and the copied revoke opens the gate", async (t) => {
  const site = await Site.start(t);
  site.declare("Tracker", "jobs", {});
  const work = await site.hold("web-1", "--track=jobs", "--note=report");
  const deploy = site.job("ci-7", "--drain=jobs", "--note=deploy v2");
  const page = await site.open();
  await says(card(page, "Verdict"), /ci-7 \(deploy v2\) closed the gate.*1 in flight\. web-1 \(report\)/s);
  await says(card(page, "Instances"), /web-1\s+report/);

  const late = site.job("web-2", "--track=jobs");
  work.finish();
  await says(card(page, "Verdict"), /ci-7 \(deploy v2\) has held the gate closed.*1 waits/s);
  await says(card(page, "At the gate"), /web-2/);
  await site.paste(card(page, "Drainers").getByRole("button"));
  assert.equal(await deploy.ended(), 74);
  await late.admitted();
  await says(card(page, "Verdict"), /Busy: 1 in flight/);
});

test("names, keys and notes stay text on the page and in the shell", async (t) => {
  const site = await Site.start(t);
  const awkward = `-<b id="x">it's "$HOME" \\' \`id\` &#;*\n\u202e€`;
  const flags = [`--namespace=a b/'c`, `--lock=${awkward}`, `--key=${awkward}`, `--note=${awkward}`, "--max-locks=1"];
  const holder = await site.hold(awkward, ...flags);
  const waiter = site.job("next", ...flags);
  const page = await site.open();
  await says(card(page, "Queue"), /next/);
  await page.locator("#rows a").click();

  const shown = awkward.replace("\n", "\\u000a").replace("\u202e", "\\u202e");
  assert.equal(await page.locator("main h2").innerText(), `Lock a b/'c/${shown}`);
  assert.equal(await page.locator("#x").count(), 0);
  assert.doesNotMatch(String(await page.locator("body").textContent()), /\u202e/);
  await site.paste(card(page, "Holders").getByRole("button"));
  assert.equal(await holder.ended(), 74);
  await waiter.admitted();
  await site.paste(page.getByRole("button", { name: "Copy: Declare it" }));
  await says(card(page, "Rules"), /1 at once for each key.*Lease/s);
});

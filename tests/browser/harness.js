// A real Redis, real holders, `penstock ui` and a browser, all of which end with the test.

/** @import {ChildProcess} from "node:child_process" */
/** @import {AddressInfo, Server} from "node:net" */
/** @import {Browser, BrowserContextOptions, Locator, Page} from "playwright-core" */
import assert from "node:assert/strict";
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

const PATIENCE_MS = 60_000;

/** @param {string} name */
function setting(name) {
  return process.env[name] ?? assert.fail(`${name} is not set: run \`make test-ui\``);
}

/** @param {string} what @param {() => unknown} condition */
export async function eventually(what, condition) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await condition())) {
    assert.ok(Date.now() < deadline, `never happened: ${what}`);
    await sleep(100);
  }
}

/** Waits until the element's text matches. @param {Locator} locator @param {RegExp} pattern */
export async function says(locator, pattern) {
  let text = "";
  const matches = async () => pattern.test((text = (await locator.allInnerTexts()).join("\n")));
  await eventually("", matches).catch(() => assert.match(text, pattern));
}

/** @param {Page} page @param {string} title */
export function card(page, title) {
  return page.getByRole("region", { name: title, exact: true });
}

/** @param {Server} server */
export async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return /** @type {AddressInfo} */ (server.address()).port;
}

/** @param {ChildProcess} child @param {NodeJS.Signals} signal */
export async function stop(child, signal = "SIGKILL") {
  if (child.exitCode !== null || child.signalCode !== null) return;
  child.kill(signal);
  await once(child, "exit");
}

/** @type {Promise<Browser> | undefined} */
let browser;

export async function closeBrowser() {
  await (await browser)?.close();
}

export class Site {
  /** @type {(() => unknown)[]} */
  #endings = [];
  /** Whatever a page threw, was refused by its policy, or asked of another host. @type {string[]} */
  #faults = [];
  #port = 0;
  /** @type {ChildProcess | undefined} */
  redis;
  /** @type {ChildProcess | undefined} */
  server;
  url = "";

  /** Without `init`, Redis stays empty. @param {{after(ending: () => Promise<void>): void}} test */
  static async start(test, { init = true } = {}) {
    const site = new Site();
    test.after(() => site.#end());
    const finder = createServer();
    site.#port = await listen(finder);
    await once(finder.close(), "close");
    await site.startRedis();
    if (init) assert.equal(site.penstock(["init"]).status, 0);
    return site;
  }

  async #end() {
    for (const ending of this.#endings.reverse()) await ending();
    assert.deepEqual(this.#faults, []);
  }

  /** @param {Record<string, string>} more */
  #environment(more = {}) {
    const PATH = `${dirname(setting("PENSTOCK_BINARY"))}:${process.env.PATH}`;
    return { PATH, PENSTOCK_REDIS_URL: `redis://127.0.0.1:${this.#port}`, ...more };
  }

  /** @param {string} program @param {string[]} args @param {Record<string, string>} env */
  #spawn(program, args, env = {}) {
    const child = spawn(program, args, {
      env: this.#environment(env),
      stdio: ["pipe", "pipe", "ignore"],
      detached: true,
    });
    this.#endings.push(() => stop(child));
    return child;
  }

  async startRedis() {
    this.redis = this.#spawn("redis-server", ["--bind", "127.0.0.1", "--port", `${this.#port}`, "--save", ""]);
    this.redis.stdout?.resume();
    await eventually("Redis answers", () => this.ask("PING").startsWith("PONG"));
  }

  /** @param {string[]} command */
  ask(...command) {
    return spawnSync("redis-cli", ["-p", `${this.#port}`, ...command], { encoding: "utf8" }).stdout;
  }

  /** @param {string[]} args @param {Record<string, string>} env */
  penstock(args, env = {}) {
    return spawnSync("penstock", args, { env: this.#environment(env), encoding: "utf8", timeout: PATIENCE_MS });
  }

  /** Runs a line as a user would who pasted it. @param {string} line */
  shell(line) {
    return execFileSync("bash", ["--norc", "-euo", "pipefail", "-c", line], {
      env: this.#environment(),
      encoding: "utf8",
    });
  }

  /** @param {string} kind @param {string} name @param {object} spec */
  declare(kind, name, spec, namespace = "default") {
    const input = JSON.stringify({ apiVersion: "penstock.dev/v1alpha1", kind, metadata: { name, namespace }, spec });
    execFileSync("penstock", ["apply", "-f", "-"], { env: this.#environment(), input });
  }

  /** Starts a job that runs until `finish`, once it is let in. @param {string} instance @param {string[]} flags */
  job(instance, ...flags) {
    const child = this.#spawn("penstock", ["exec", ...flags, "--", "sh", "-c", "echo in; exec cat"], {
      PENSTOCK_INSTANCE: instance,
    });
    let isIn = false;
    child.stdout.on("data", () => (isIn = true));
    return {
      admitted: () => eventually(`${instance} is let in`, () => isIn),
      finish: () => void child.stdin.end(),
      /** Its exit code. */
      ended: () => eventually(`${instance} ends`, () => child.exitCode !== null).then(() => child.exitCode),
    };
  }

  /** The same, and waits until it runs. @param {string} instance @param {string[]} flags */
  async hold(instance, ...flags) {
    const job = this.job(instance, ...flags);
    await job.admitted();
    return job;
  }

  /** @param {string[]} flags @param {Record<string, string>} env */
  async serve(flags = [], env = {}) {
    const server = (this.server = this.#spawn("penstock", ["ui", "--listen=127.0.0.1:0", ...flags], env));
    let printed = "";
    server.stdout.on("data", (text) => (printed += text));
    await eventually("it prints its address", () => printed.endsWith("\n"));
    this.url = printed.trim();
  }

  /** Starts the server, unless it runs. @param {BrowserContextOptions & {url?: string}} options */
  async open({ url, ...options } = {}) {
    if (!this.server) await this.serve();
    const address = url ?? this.url;
    browser ??= chromium.launch({ executablePath: setting("CHROMIUM"), args: ["--disable-gpu", "--disable-quic"] });
    const permissions = ["clipboard-read", "clipboard-write"];
    const context = await (
      await browser
    ).newContext({ viewport: { width: 1400, height: 1000 }, permissions, ...options });
    this.#endings.push(() => context.close());
    context.setDefaultTimeout(PATIENCE_MS);
    const page = await context.newPage();
    page.on("pageerror", (error) => this.#faults.push(String(error.stack)));
    page.on("console", (line) => /Content.Security|Trusted/i.test(line.text()) && this.#faults.push(line.text()));
    page.on(
      "request",
      (request) => request.url().startsWith(address.split("#")[0] ?? "") || this.#faults.push(request.url()),
    );
    await page.goto(address);
    return page;
  }

  /** Presses a button that copies a command, and runs the command. @param {Locator} button */
  async paste(button) {
    await button.click();
    await says(button.page().locator("#copied"), /^Copied/);
    return this.shell(await button.page().evaluate(() => navigator.clipboard.readText()));
  }
}

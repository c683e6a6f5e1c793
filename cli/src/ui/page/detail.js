// One lock or tracker.

/** @import {Detail, Id, Lock, Tracker} from "./api.js" */
/** @import {Offer, Typed} from "./commands.js" */
/** @import {Stretch} from "./timeline.js" */
/** @typedef {{epoch: number, filter: string, minutes: number | null, typed: Typed | null}} View What the viewer chose. */
import { MOST_LISTED, queryOf } from "./api.js";
import { chart, drawCharts } from "./charts.js";
import { lockCommands, trackerCommands } from "./commands.js";
import { card, h, update } from "./dom.js";
import { pill } from "./overview.js";
import * as tables from "./tables.js";
import { number, printable } from "./text.js";
import { timeline } from "./timeline.js";
import { verdict } from "./verdict.js";

const MINUTES = [1, 5, 15];

/** @param {Id} id @param {Node[]} more */
function title({ kind, namespace, name }, ...more) {
  const path = h("span.faint", {}, `${kind} ${printable(namespace)}/`);
  return h("div.title", {}, h("a.back", { href: "#" }, "‹ All"), h("h2", {}, path, printable(name)), ...more);
}

/** @param {number} chosen */
function stretches(chosen) {
  const button = (/** @type {number} */ minutes) =>
    h(
      "button",
      { type: "button", "data-minutes": String(minutes), "aria-pressed": String(minutes === chosen) },
      `${minutes}m`,
    );
  return h("span.stretches", { role: "group", "aria-label": "How far back to show" }, ...MINUTES.map(button));
}

/** @param {Offer[]} offers */
function commands(offers) {
  const item = (/** @type {Offer} */ { label, command, amount }) => {
    const input = amount !== undefined && h("input", { type: "number", min: "1", value: String(amount), name: label });
    return h(
      "div.command",
      { "data-key": label },
      h(input ? "label" : "span", {}, label, input),
      h("code", {}, command),
      h("button", { type: "button", "data-copy": command, "aria-label": `Copy: ${label}` }, "Copy"),
    );
  };
  return offers.length > 0 && card("Commands", "to run yourself: this page changes nothing", ...offers.map(item));
}

/** @param {Detail} detail @param {string} title @param {string} now */
function charts({ row }, title, now) {
  const waiting = `${number(row.waiting)} now`;
  return h(
    "div.pair",
    { "data-key": "charts" },
    card(title, now, chart("use", `${title}: ${now}`)),
    card("Waiting", waiting, chart("queue", `Waiting: ${waiting}`)),
  );
}

/** @param {Detail} detail @param {Lock} lock @param {Stretch} stretch @param {View} view */
function ofLock(detail, lock, stretch, { filter, typed }) {
  const { row, history, readAt, now } = detail;
  const hasKeys = row.perKey || (!lock.spec && history.spans.some((span) => span.key));
  const measure = lock.spec?.maxTotal
    ? "Held against the total"
    : hasKeys
      ? "Fullest key against the limit"
      : "Held against the limit";
  const use = row.limit === null ? "no limit now" : `${number(row.used)} of ${number(row.limit)} now`;
  const isCut = Math.max(lock.holders.length, lock.waiters.length) >= MOST_LISTED;
  const legend = h(
    "span.legend",
    {},
    h("span.held", {}, "held"),
    h("span.waited", {}, "waited"),
    h("span.unknown", {}, "not recorded"),
  );
  const caveat = `Sampled: what begins and ends between two readings is missing${isCut ? `, and so are all but the first ${MOST_LISTED} holders and waiters` : ""}.`;
  return [
    card("Timeline", legend, timeline(lock, history, readAt ?? now, stretch, filter), h("p.faint.small", {}, caveat)),
    charts(detail, measure, use),
    h(
      "div.pair",
      {},
      tables.holders(row, lock.holders, lock.held, filter),
      tables.queue("Queue", lock.waiters, lock.waiting, filter),
    ),
    h("div.pair", {}, tables.keys(lock), tables.lockRules(lock)),
    tables.keyBackOffs(row, lock),
    commands(lockCommands(row, lock, typed)),
  ];
}

/** @param {Detail} detail @param {Tracker} tracker @param {View} view */
function ofTracker(detail, tracker, { filter }) {
  const { row } = detail;
  const { guards = [], drainers = [], waiters = [] } = tracker;
  return [
    charts(detail, "In flight against the busy threshold", `${number(tracker.count)} now`),
    h(
      "div.pair",
      {},
      tables.holders(row, guards, tracker.count, filter),
      drainers.length > 0 && tables.drainers(row, drainers, filter),
    ),
    h("div.pair", {}, tables.queue("At the gate", waiters, tracker.waiting, filter), tables.trackerRules(tracker)),
    commands(trackerCommands(row, tracker)),
  ];
}

/** @param {string} tone @param {ReturnType<typeof verdict>} words */
function banner(tone, [headline, ...sentences]) {
  return h(
    `section.verdict.${tone}`,
    { "aria-label": "Verdict" },
    h("h3", {}, headline),
    h("p", {}, sentences.filter(Boolean).join(" ")),
  );
}

/** @param {Element} pane @param {Id} id @param {Detail | null} detail @param {View} view */
export function showDetail(pane, id, detail, view) {
  const article = (/** @type {import("./dom.js").Child[]} */ parts) =>
    h("article", { "data-key": String(queryOf(id)) }, ...parts);
  if (!detail) {
    const hint = "Nobody has been seen to use it in the last 15 minutes. Check its name and namespace.";
    return update(pane, article([title(id), banner("idle", ["It is neither declared nor in use", hint])]));
  }
  const { row, status, history, now } = detail;
  const recorded = now - (history.points[0]?.at ?? now);
  const minutes = view.minutes ?? (recorded > 120_000 ? 5 : 1);
  const stretch = { from: now - minutes * 60_000, until: now, epoch: view.epoch };
  const parts = status?.lock
    ? ofLock(detail, status.lock, stretch, view)
    : status?.tracker
      ? ofTracker(detail, status.tracker, view)
      : [];
  update(pane, article([title(id, pill(row), stretches(minutes)), banner(row.tone, verdict(detail)), ...parts]));
  drawCharts(pane, history.points, detail.readAt ?? now, stretch);
}

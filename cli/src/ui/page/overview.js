// The list of locks and trackers, and what is said of the figures as a whole.

/** @import {Id, Overview, Row} from "./api.js" */
import { queryOf } from "./api.js";
import { h, meter } from "./dom.js";
import { count, duration, number, printable, timeOfDay } from "./text.js";

/** @param {Row} row */
export function isTroubled({ tone }) {
  return tone === "alarm" || tone === "warning";
}

/** @param {Row} row */
export function pill({ tone, state }) {
  return h(`span.pill.${tone}`, {}, state);
}

/** @param {Overview} overview */
export function totals({ locks, trackers, troubled, waiting }) {
  return [
    troubled > 0 && h("b", {}, count(troubled, "needs attention", "need attention")),
    h("span", {}, `${number(waiting)} waiting`),
    h("span", {}, count(locks, "lock")),
    h("span", {}, count(trackers, "tracker")),
  ];
}

/** @param {Row} row @param {string} chosen */
function link(row, chosen) {
  const query = String(queryOf(row));
  const share = row.limit && `${number(row.used)}/${number(row.limit)}${row.perKey ? " per key, no total" : ""}`;
  const use = row.kind === "Tracker" ? `${number(row.used)} in flight` : share;
  const waiting = `${number(row.waiting)} waiting, ${duration(row.longestWaitMs ?? 0)}`;
  return h(
    "a.row",
    { href: `#${query}`, "data-key": query, "aria-current": query === chosen && "true" },
    h("span.line", {}, h("b.name", {}, printable(row.name)), pill(row)),
    h(
      "span.line.faint",
      {},
      h("span.name", {}, `${printable(row.namespace)}${row.kind === "Tracker" ? " · tracker" : ""}`),
      row.waiting > 0 && h("span.waits", {}, waiting),
      row.kind === "Lock" && row.limit !== null && meter(row.used, row.limit),
      use ? h("span", {}, use) : null,
    ),
  );
}

/** @param {Overview} overview @param {Id | null} chosen @param {string} filter */
export function rows({ rows, matched, readAt }, chosen, filter) {
  const query = chosen ? String(queryOf(chosen)) : "";
  /** @param {string} title @param {Row[]} rows */
  const group = (title, rows) => (rows.length > 0 ? [h("h2", {}, title), ...rows.map((row) => link(row, query))] : []);
  const none = filter ? "Nothing matches." : "No lock or tracker is declared or in use.";
  return [
    ...group("Needs attention", rows.filter(isTroubled)),
    ...group(
      "Nobody waits",
      rows.filter((row) => !isTroubled(row)),
    ),
    matched > rows.length &&
      h("p.faint", {}, `The first ${number(rows.length)} of ${number(matched)}. Filter to find the others.`),
    matched === 0 && readAt !== null && h("p.faint", {}, none),
  ];
}

/**
 * How far the figures can be trusted.
 * @param {Overview | null} overview
 * @param {{epoch: number, failure: string | null, isPaused: boolean}} page `epoch` is the server's moment 0 in Unix time.
 * @returns {{tone: string, label: string, notice?: string}}
 */
export function freshness(overview, { epoch, failure, isPaused }) {
  const problem = failure ? `the page's server gives no figures: ${failure}` : overview?.error;
  if (!overview || overview.readAt === null) {
    if (problem)
      return { tone: "alarm", label: "No figures", notice: `There are no figures yet. Cause: ${printable(problem)}` };
    return { tone: "idle", label: "Reading…" };
  }
  const time = timeOfDay(epoch + overview.readAt);
  if (isPaused) return { tone: "warning", label: "Paused", notice: `Paused. These figures are from ${time}.` };
  if (problem || overview.now - overview.readAt > overview.staleAfterMs) {
    const notice = `These figures are stale: the oldest are from ${time}. Cause: ${printable(problem ?? "Redis is slow to answer")}`;
    return { tone: "alarm", label: `Stale for ${duration(Date.now() - epoch - overview.readAt)}`, notice };
  }
  return { tone: "live", label: `Sampled every ${Math.max(1, Math.round(overview.everyMs / 100) / 10)}s` };
}

// Who holds, who waits, each key's share, and the rules.

/** @import {Drainer, Holder, Id, Lock, Someone, Tracker, Waiter} from "./api.js" */
/** @import {Child} from "./dom.js" */
import { MOST_LISTED } from "./api.js";
import { clearBackOff, revoke } from "./commands.js";
import { card, h, meter } from "./dom.js";
import { duration, isSought, number, printable } from "./text.js";
import { allowance, cause, takesKeys } from "./verdict.js";

/** @template T @typedef {[title: string, cell: (item: T, index: number) => Child] | false} Column */

/**
 * @template T
 * @param {T[]} items @param {Column<T>[]} wanted @param {(item: T) => Record<string, string | false>} attributes
 */
function table(items, wanted, attributes = () => ({})) {
  if (items.length === 0) return h("p.faint.empty", {}, "Nobody.");
  const columns = wanted.filter((column) => column !== false);
  const head = h("tr", {}, ...columns.map(([title]) => h("th", { scope: "col" }, title)));
  const rows = items.map((item, index) =>
    h("tr", attributes(item), ...columns.map(([, cell]) => h("td", {}, cell(item, index)))),
  );
  return h("div.scroll", { tabindex: "0" }, h("table", {}, h("thead", {}, head), h("tbody", {}, ...rows)));
}

/** @param {Someone} someone */
function name({ instance, note }) {
  return h("span.who", {}, h("b", {}, printable(instance)), note && h("span.faint", {}, printable(note)));
}

/** The columns that say nothing of these are left out. @param {(Holder | Waiter)[]} all @param {string} weight */
function terms(all, weight) {
  /** @type {Column<Holder | Waiter>[]} */
  const columns = [
    ["Who", name],
    all.some((each) => each.key) && ["Key", (each) => h("span.key", {}, printable(each.key ?? ""))],
    all.some((each) => each.weight !== 1) && [weight, (each) => number(each.weight)],
    all.some((each) => each.maxLocks) && ["Its limit", (each) => each.maxLocks?.toString()],
  ];
  return columns;
}

/** @param {string} label @param {string | undefined} command */
function copying(label, command) {
  return command && h("button", { type: "button", "data-copy": command, title: command }, label);
}

/** @param {Id} id @returns {Column<Holder | Drainer>} */
function revoking(id) {
  return ["Command", (each) => copying("Copy revoke", revoke(id, each))];
}

/** @param {Waiter | Drainer} each */
function why(each) {
  return h("span", { title: each.reason ?? false }, cause(each));
}

/** @param {string} filter */
function marking(filter) {
  return (/** @type {Someone & {token?: number}} */ each) => ({
    class: isSought(each, filter) && "sought",
    "data-key": each.token !== undefined && String(each.token),
  });
}

/** @param {Id} id @param {Holder[]} holders @param {number} held @param {string} filter */
export function holders(id, holders, held, filter) {
  const [title, weight, age] =
    id.kind === "Lock" ? ["Holders", "Weight", "Held for"] : ["Instances", "In flight", "Busy for"];
  const isCut = holders.length >= MOST_LISTED && holders.reduce((sum, each) => sum + each.weight, 0) < held;
  /** @type {Column<Holder>[]} */
  const columns = [...terms(holders, weight), [age, (each) => duration(each.heldMs)], revoking(id)];
  return card(title, isCut ? `the oldest ${MOST_LISTED}` : "oldest first", table(holders, columns, marking(filter)));
}

/** @param {string} title @param {Waiter[]} waiters @param {number} waiting @param {string} filter */
export function queue(title, waiters, waiting, filter) {
  /** @type {Column<Waiter>[]} */
  const columns = [
    ["#", (_, index) => number(index + 1)],
    ...terms(waiters, "Weight"),
    waiters.some((each) => each.priority !== 0) && ["Priority", (each) => String(each.priority)],
    ["Waited", (each) => h("span.waits", {}, duration(each.waitedMs))],
    ["Cause", why],
  ];
  const order = waiters.some((each) => each.key) ? "in order within each key" : "next first";
  const aside = waiting > waiters.length ? `the first ${waiters.length} of ${number(waiting)}, ${order}` : order;
  return card(title, aside, table(waiters, columns, marking(filter)));
}

/** @param {Id} id @param {Drainer[]} drainers @param {string} filter */
export function drainers(id, drainers, filter) {
  /** @type {Column<Drainer>[]} */
  const columns = [
    ["Who", name],
    ["State", (each) => (each.holds ? "runs" : "waits")],
    ["For", (each) => duration(each.ageMs)],
    drainers.some((each) => !each.holds) && ["Cause", why],
    revoking(id),
  ];
  return card("Drainers", "each keeps the gate closed", table(drainers, columns, marking(filter)));
}

/** @param {Lock} lock */
export function keys(lock) {
  const { keys, held, maxLocks } = lock;
  if (!keys || maxLocks === 0 || !takesKeys(lock)) return null;
  return card(
    "Keys",
    keys.length >= MOST_LISTED ? `the fullest ${MOST_LISTED}` : "fullest first",
    table(keys, [
      ["Key", (each) => (each.key === null ? h("span.faint", {}, "no key") : h("b.key", {}, printable(each.key)))],
      ["Held", (each) => h("span.line", {}, meter(each.held, maxLocks), `${number(each.held)}/${number(maxLocks)}`)],
      ["Share", (each) => `${Math.round((100 * each.held) / Math.max(held, 1))}%`],
      ["Waiting", (each) => h(each.waiting > 0 ? "span.waits" : "span.faint", {}, number(each.waiting))],
    ]),
  );
}

/** @param {Id} id @param {Lock} lock */
export function keyBackOffs(id, { keyBackOffs }) {
  if (!keyBackOffs) return null;
  return card(
    "Keys that back off",
    keyBackOffs.length >= MOST_LISTED ? `the longest ${MOST_LISTED}` : "longest first",
    table(keyBackOffs, [
      ["Key", (each) => h("b.key", {}, printable(each.key))],
      ["Left", (each) => duration(each.leftMs)],
      ["Command", (each) => copying("Copy clear", clearBackOff(id, each.key))],
    ]),
  );
}

/** @param {Lock | Tracker} status @param {([term: string, value: string, isInTheWay?: boolean] | false)[]} rules */
function listOfRules({ spec, owner }, rules) {
  const source = owner
    ? `declared in the cluster ${printable(owner.id)}`
    : spec
      ? "declared"
      : "not declared: callers bring their own";
  const shown = rules.filter((rule) => rule !== false);
  if (spec) shown.push(["Lease", duration(spec.leaseSeconds * 1000)]);
  const items = shown.flatMap(([term, value, isInTheWay]) => [
    h("dt", {}, term),
    h("dd", {}, value, isInTheWay && h("span.pill.warning", {}, "in the way")),
  ]);
  return card("Rules", source, h("dl", {}, ...items));
}

/** @param {Lock} lock */
export function lockRules(lock) {
  const { spec, backOffMs } = lock;
  const waitingFor = lock.waiting > 0 && lock.verdict?.waitingFor;
  const isPerKey = lock.maxLocks > 0 && takesKeys(lock);
  const limit = lock.maxLocks > 0 ? `${number(lock.maxLocks)} at once${isPerKey ? " for each key" : ""}` : "none";
  const total = spec?.maxTotal ? `${number(spec.maxTotal)} over all keys` : "none: each key adds to what may run";
  /** @type {[string, string, boolean][]} */
  const rates = (spec?.rates ?? []).map((rate) => [
    `Rate “${rate.name}”`,
    `${allowance(rate)}, in bursts of ${number(rate.burst)}`,
    waitingFor === `rate ${rate.name}`,
  ]);
  return listOfRules(lock, [
    ["Limit", limit, waitingFor === "full"],
    isPerKey && ["Total", total, waitingFor === "total"],
    ...rates,
    !!backOffMs && ["Back-off", `${duration(backOffMs)} left`, waitingFor === "back-off"],
  ]);
}

/** @param {Tracker} tracker */
export function trackerRules(tracker) {
  return listOfRules(tracker, [["Busy from", `${number(tracker.busyThreshold)} in flight`]]);
}

// Why work waits, in a headline and a sentence or two.

/** @import {Detail, HoldBack, Holder, Lock, Rate, Row, Tracker} from "./api.js" */
/** @typedef {[headline: string, ...sentences: (string | false | undefined)[]]} Verdict */
import { count, duration, number, printable, who } from "./text.js";

/** @param {string} effect @param {HoldBack} status @returns {Verdict} */
function heldBack(effect, { heldBackMs = 0, foundEmpty }) {
  return [
    `${effect} for another ${duration(Math.ceil(heldBackMs / 1000) * 1000)}`,
    `Redis ${foundEmpty ? "was empty" : "restarted or failed over"}, and may have forgotten work that still runs.`,
    foundEmpty ? "This ends by itself, or if Redis is new, at once with `penstock init`." : "This ends by itself.",
  ];
}

/** Whether the limit is each key's, and not the whole lock's. @param {Lock} lock */
export function takesKeys({ spec, keys }) {
  return Boolean(spec ? spec.perKey || spec.maxTotal || spec.rates?.some((rate) => rate.perKey) : keys);
}

/** @param {Rate} rate */
export function allowance({ limit, periodSeconds, perKey }) {
  return `${number(limit)} every ${duration(periodSeconds * 1000)}${perKey ? " for each key" : ""}`;
}

/** The rate that the first waiter waits for. @param {Lock} lock */
export function spentRate(lock) {
  return lock.spec?.rates?.find((rate) => lock.waitingFor === `rate ${rate.name}`);
}

/** The oldest of the holders whose end would make room for the first waiter. @param {Lock} lock */
export function blocker(lock) {
  const { waitingFor, holders, waiters } = lock;
  return waitingFor === "full" && takesKeys(lock)
    ? holders.find((holder) => holder.key === waiters[0]?.key)
    : holders[0];
}

/** @param {Holder | undefined} holder */
function oldest(holder) {
  return holder && `${who(holder)} has held longest, for ${duration(holder.heldMs)}.`;
}

/** @param {Lock} lock @returns {Verdict} */
function ofFullLock(lock) {
  const { key = null, weight = 1 } = lock.waiters[0] ?? {};
  const keys = takesKeys(lock) && lock.keys;
  const held = keys ? keys.find((each) => each.key === key)?.held : lock.held;
  const what = key === null || !keys ? "The lock" : `The key ${printable(key)}`;
  const use = held === undefined ? "" : `: ${number(held)} of ${number(lock.maxLocks)} held`;
  const isFull = held === undefined || held >= lock.maxLocks;
  return [
    `${what} ${isFull ? "is full" : `has no room for a weight of ${number(weight)}`}${use}`,
    oldest(blocker(lock)),
  ];
}

/** @param {Row} row @param {Lock} lock @returns {Verdict} */
function ofLock({ state }, lock) {
  const rate = spentRate(lock);
  switch (state) {
    case "suspended":
      return [
        "The lock is suspended",
        "It admits nobody until its declaration says otherwise. Holders keep their permits.",
      ];
    case "recovering":
      return heldBack("Grants are held back", lock);
    case "back-off":
      return [
        lock.backOffMs ? `The lock backs off for another ${duration(lock.backOffMs)}` : "A key backs off",
        "A client asked the fleet to pause, as after an HTTP 429. Waiters keep their places.",
      ];
    case "limits differ":
      return [
        `Callers disagree on the limit: ${lock.disputedLimits?.map(number).join(", ")}`,
        "The lock is not declared, so the lowest applies until nobody holds or waits. Declare it.",
      ];
    case "no limit":
      return ["The lock has no limit", "It is not declared, so a request that brings no limit is refused."];
    case "rate used up":
      return ["A rate is used up", "Nobody waits, but the next request would, until the rate refills."];
    case "unavailable":
      return ["The lock grants nothing", "Its declaration may need a later version of Penstock."];
    case "full":
      return ofFullLock(lock);
    case "total":
      return [
        `The total has no room: ${number(lock.held)} of ${number(lock.spec?.maxTotal ?? 0)} held over all keys`,
        oldest(blocker(lock)),
        "Among equal priorities, the key that holds least goes next.",
      ];
    default:
      if (rate && lock.burstTooSmall)
        return [
          `The burst of the rate “${rate.name}” is in the way`,
          `It allows ${allowance(rate)}, but a burst of ${number(rate.burst)} leaves over 5% of that unused. Raise it.`,
        ];
      if (rate)
        return [
          `The rate “${rate.name}” is used up`,
          `It allows ${allowance(rate)}. Waiters go in order as it refills.`,
        ];
      if (lock.waiting > 0) return [`The first waiter waits for: ${state}`];
      return ["Nobody waits", oldest(lock.holders[0]) ?? "Nobody holds it either."];
  }
}

/** @param {Row} row @param {Tracker} tracker @returns {Verdict} */
function ofTracker({ state }, tracker) {
  const { count: inFlight, busyThreshold, drainers = [], guards = [] } = tracker;
  const [drainer, guard] = [drainers[0], guards[0]];
  const work = guard && `${who(guard)} has been at work longest, for ${duration(guard.heldMs)}.`;
  const level = `${number(inFlight)} in flight`;
  switch (state) {
    case "suspended":
      return ["The tracker is suspended", "New work waits at its gate until its declaration says otherwise."];
    case "draining":
      if (!drainer) return ["A drain has closed the gate"];
      return drainer.holds
        ? [`${who(drainer)} has held the gate closed for ${duration(drainer.ageMs)}`, "New work waits until it ends."]
        : [
            `${who(drainer)} closed the gate ${duration(drainer.ageMs)} ago`,
            `It waits for the work to end: ${level}.`,
            work,
          ];
    case "recovering":
      return heldBack("It counts as busy", tracker);
    case "blocked":
      return ["The tracker is held busy by hand", "Whoever waits for it to be idle waits until that is undone."];
    case "busy":
      return [`Busy: ${level}`, work];
    default:
      return [
        "Idle",
        inFlight > 0 ? `${level}, and it is busy from ${number(busyThreshold)}.` : "Nothing is in flight.",
      ];
  }
}

/** @param {Detail} detail @returns {Verdict} */
export function verdict({ row, status, error }) {
  const queue =
    row.waiting > 0 && `${count(row.waiting, "waits", "wait")}, the longest for ${duration(row.longestWaitMs ?? 0)}.`;
  if (status?.lock) return [...ofLock(row, status.lock), queue];
  if (status?.tracker) return [...ofTracker(row, status.tracker), queue];
  return ["It cannot be read", printable(error ?? "")];
}

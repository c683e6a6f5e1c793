// The server's verdict on why work waits, in a headline and a sentence or two.

/** @import {Detail, Drainer, Holder, Lock, Rate, Row, Tracker, Verdict} from "./api.js" */
/** @typedef {[headline: string, ...sentences: (string | false | undefined)[]]} Words */
import { count, duration, number, printable, who } from "./text.js";

/** @param {string} text */
function capitalised(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** Rounded up, so that it is never over early. @param {number} ms */
function timeLeft(ms) {
  return duration(Math.ceil(ms / 1000) * 1000);
}

/** @param {string} effect @param {Partial<Verdict>} verdict @returns {Words} */
function heldBack(effect, { leftMs, reason }) {
  return [leftMs ? `${effect} for another ${timeLeft(leftMs)}` : effect, `Work is ${reason}.`, "This ends by itself."];
}

/** In a word or two, for a table. @param {Partial<Verdict>} verdict */
export function cause({ waitingFor = "", leftMs }) {
  return leftMs ? `${waitingFor}, ${timeLeft(leftMs)} left` : waitingFor;
}

/** The hold-back that anyone at a tracker meets, or would. @param {Tracker} tracker */
export function holdBackOf({ drainers = [], waiters = [], verdict, gateVerdict }) {
  return [...drainers, ...waiters, verdict, gateVerdict].find((each) => each?.waitingFor === "recovering");
}

/** Whether the limit is each key's, and not the whole lock's. @param {Lock} lock */
export function takesKeys({ spec, keys }) {
  return Boolean(spec ? spec.perKey || spec.maxTotal || spec.rates?.some((rate) => rate.perKey) : keys);
}

/** @param {Rate} rate */
export function allowance({ limit, periodSeconds, perKey }) {
  return `${number(limit)} every ${duration(periodSeconds * 1000)}${perKey ? " for each key" : ""}`;
}

/** The rate that the lock's verdict names. @param {Lock} lock */
export function spentRate({ spec, verdict }) {
  return spec?.rates?.find((rate) => verdict?.waitingFor === `rate ${rate.name}`);
}

/** The waiter whose verdict is the lock's, if it is listed. @param {Lock} lock */
export function spokenOf({ waiters, verdict }) {
  return waiters.find((each) => each.waitingFor === verdict?.waitingFor && each.blockedKey === verdict?.blockedKey);
}

/** The oldest of the holders whose end would make room for that waiter. @param {Lock} lock */
export function blocker(lock) {
  const { verdict, holders } = lock;
  return verdict?.waitingFor === "full" && takesKeys(lock)
    ? holders.find((holder) => holder.key === (verdict.blockedKey ?? null))
    : holders[0];
}

/** @param {Holder | undefined} holder */
function oldest(holder) {
  return holder && `${who(holder)} has held longest, for ${duration(holder.heldMs)}.`;
}

/** @param {Lock} lock @param {Verdict} verdict @returns {Words} */
function ofObstacle(lock, verdict) {
  const { waitingFor, reason, blockedKey, leftMs = 0, burstTooSmall } = verdict;
  const key = blockedKey === undefined ? undefined : `key ${printable(blockedKey)}`;
  const asItIs = capitalised(reason.replace("its key", () => `the ${key}`));
  switch (waitingFor) {
    case "suspended":
      if (reason !== "suspended") return ["The lock grants nothing", `${asItIs}.`];
      return [
        "The lock is suspended",
        "It admits nobody until its declaration says otherwise. Holders keep their permits.",
      ];
    case "recovering":
      return heldBack("Grants are held back", verdict);
    case "back-off":
      return [
        `The ${key ?? "lock"} backs off for another ${duration(leftMs)}`,
        "A client asked the fleet to pause, as after an HTTP 429. Waiters keep their places.",
      ];
    case "full":
      return [key ? asItIs : `The lock ${reason.startsWith("full") ? "is" : "has"} ${reason}`, oldest(blocker(lock))];
    case "total":
      return [
        `The total has no room: ${number(lock.held)} of ${number(lock.spec?.maxTotal ?? 0)} held over all keys`,
        oldest(blocker(lock)),
        "Among equal priorities, the key that holds least goes next.",
      ];
  }
  const rate = spentRate(lock);
  if (!rate) return [asItIs];
  if (burstTooSmall)
    return [
      `The burst of the rate “${rate.name}” is in the way`,
      `It allows ${allowance(rate)}, but a burst of ${number(rate.burst)} leaves over 5% of that unused. Raise it.`,
    ];
  return [
    `The rate “${rate.name}” is used up${key ? ` for the ${key}` : ""}`,
    `It allows ${allowance(rate)}.`,
    lock.waiting > 0 ? "Waiters go in order as it refills." : "Nobody waits, but the next request would.",
  ];
}

/** @param {Row} row @param {Lock} lock @returns {Words} */
function ofLock({ state }, lock) {
  if (state === "limits differ")
    return [
      `Callers disagree on the limit: ${lock.disputedLimits?.map(number).join(", ")}`,
      "The lock is not declared, so the lowest applies until nobody holds or waits. Declare it.",
    ];
  if (state === "no limit")
    return ["The lock has no limit", "It is not declared, so a request that brings no limit is refused."];
  if (lock.verdict && state !== "in use") return ofObstacle(lock, lock.verdict);
  if (lock.waiting > 0) return ["Nothing is in the way"];
  const paused = lock.keyBackOffs?.length;
  return [
    "Nobody waits",
    oldest(lock.holders[0]) ?? "Nobody holds it either.",
    !!paused && `${count(paused, "key backs", "keys back")} off.`,
  ];
}

/** @param {Drainer} drainer @param {string | undefined} work Who has been at work longest. @returns {Words} */
function ofDrain(drainer, work) {
  const { holds, ageMs, waitingFor, reason } = drainer;
  if (holds)
    return [`${who(drainer)} has held the gate closed for ${duration(ageMs)}`, "New work waits until it ends."];
  const headline = `${who(drainer)} closed the gate ${duration(ageMs)} ago`;
  switch (waitingFor) {
    case "work":
      return [headline, `It waits for the work to end: ${reason}.`, work];
    case "blocked":
      return [headline, "It waits because the tracker is held busy by hand."];
    case "recovering":
      return [headline, `It is ${reason}.`];
    default:
      return [headline, reason && `It waits: ${reason}.`];
  }
}

/** @param {Row} row @param {Tracker} tracker @returns {Words} */
function ofTracker({ state }, tracker) {
  const { count: inFlight, busyThreshold, drainers = [], guards = [] } = tracker;
  const [drainer, guard] = [drainers[0], guards[0]];
  const work = guard && `${who(guard)} has been at work longest, for ${duration(guard.heldMs)}.`;
  const level = `${number(inFlight)} in flight`;
  switch (state) {
    case "suspended":
      return ["The tracker is suspended", "New work waits at its gate until its declaration says otherwise."];
    case "draining":
      return drainer ? ofDrain(drainer, work) : ["A drain has closed the gate"];
    case "recovering":
      return heldBack(tracker.verdict ? "It counts as busy" : "New work is held back", holdBackOf(tracker) ?? {});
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

/** @param {Detail} detail @returns {Words} */
export function verdict({ row, status, error }) {
  const queue =
    row.waiting > 0 && `${count(row.waiting, "waits", "wait")}, the longest for ${duration(row.longestWaitMs ?? 0)}.`;
  if (status?.lock) return [...ofLock(row, status.lock), queue];
  if (status?.tracker) return [...ofTracker(row, status.tracker), queue];
  return ["It cannot be read", printable(error ?? "")];
}

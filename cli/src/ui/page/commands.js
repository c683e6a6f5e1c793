// Commands to copy. The page runs none of them.

/** @import {HoldBack, Id, Lock, Someone, Tracker} from "./api.js" */
/** @typedef {{label: string, command: string, amount?: number}} Offer `amount` is a number that the viewer may change. */
/** @typedef {{label: string, amount: number}} Typed What the viewer typed, and into which offer. */
import { UNPRINTABLE, printable, who } from "./text.js";
import { blocker, spentRate } from "./verdict.js";

/** One word of a POSIX shell. @param {string} word */
export function quote(word) {
  if (/^\w[\w.:/=@%+,-]*$|^--[\w=.-]*$/.test(word)) return word;
  // A backslash stays outside the quotes too, since fish reads it inside them.
  const quoted = `'${word.replace(/['\\]/g, "'\\$&'")}'`;
  return quoted.replace(UNPRINTABLE, (character) => `'$'${encodeURIComponent(character).replaceAll("%", "\\x")}''`);
}

/** @param {string} flag @param {string} value */
function option(flag, value) {
  return `--${flag}=${quote(value)}`;
}

/** @param {string} verb @param {Id} id @param {string[]} options */
function penstock(verb, { namespace, name }, ...options) {
  const flags = [option("namespace", namespace), ...options];
  return ["penstock", verb, ...(name.startsWith("-") ? [...flags, "--", quote(name)] : [quote(name), ...flags])].join(
    " ",
  );
}

/** No argument can hold a NUL: the shell would cut the word there, and so name something else. @param {string} command */
function canRun(command) {
  return !command.includes("$'\\x00'");
}

/** @param {Id} id @param {{token: number}} holder */
export function revoke(id, { token }) {
  const command = penstock("revoke", id, `--token=${token}`);
  return canRun(command) ? command : undefined;
}

/** @param {Id} id @param {(Someone & {token: number}) | undefined} holder @returns {Offer[]} */
function revoking(id, holder) {
  const command = holder && revoke(id, holder);
  return command ? [{ label: `Revoke ${who(holder)}`, command }] : [];
}

/**
 * A cluster's declaration is changed there. `penstock apply` replaces the whole of one, so it gets every field.
 * @param {Id} id @param {Lock | Tracker} status @param {object} change
 */
function declare({ kind, namespace, name }, { spec, owner }, change) {
  const json = (/** @type {object} */ value) => quote(printable(JSON.stringify(value)));
  if (owner) {
    const resource = quote(`p${kind.toLowerCase()}/${name}`);
    return `kubectl patch ${resource} ${option("namespace", namespace)} --type=merge -p ${json({ spec: change })}`;
  }
  const resource = {
    apiVersion: "penstock.dev/v1alpha1",
    kind,
    metadata: { namespace, name },
    spec: { ...spec, ...change },
  };
  return `printf %s ${json(resource)} | penstock apply -f -`;
}

/**
 * Whichever limit is in the way: its label, a value to suggest, and the change that sets it.
 * @param {Lock} lock @returns {[string, number, (amount: number) => object]}
 */
function limitToChange(lock) {
  const { spec } = lock;
  const spent = spentRate(lock);
  if (spent && lock.burstTooSmall && spent.burst < spent.limit) {
    const change = (/** @type {number} */ burst) => ({
      rates: spec?.rates?.map((rate) => (rate === spent ? { ...rate, burst } : rate)),
    });
    const tenthOfASecond = Math.ceil(spent.limit / spent.periodSeconds / 10);
    const suggested = Math.min(Math.max(spent.burst * 2, tenthOfASecond), spent.limit);
    return [`Set the burst of “${spent.name}” to`, suggested, change];
  }
  if (spent) {
    const change = (/** @type {number} */ limit) => ({
      rates: spec?.rates?.map((rate) =>
        rate === spent ? { ...rate, limit, burst: Math.min(rate.burst, limit) } : rate,
      ),
    });
    return [`Set the rate “${spent.name}” to`, spent.limit * 2, change];
  }
  if (spec?.maxTotal && lock.waitingFor === "total")
    return ["Set the total to", spec.maxTotal + 1, (maxTotal) => ({ maxTotal })];
  if (spec) return ["Set the limit to", lock.maxLocks + 1, (maxLocks) => ({ maxLocks })];
  const limit = lock.disputedLimits?.[0] ?? Math.max(lock.maxLocks, 1);
  // Without `perKey`, the declaration would refuse the keys that are in use.
  if (lock.keys) return ["Declare it, with a limit per key of", limit, (maxLocks) => ({ maxLocks, perKey: true })];
  return ["Declare it, with a limit of", limit, (maxLocks) => ({ maxLocks })];
}

/** @param {HoldBack} status @returns {Offer[]} */
function initialising({ foundEmpty }) {
  return foundEmpty ? [{ label: "If this Redis is new, end the hold-back", command: "penstock init" }] : [];
}

/** @param {Id} id @param {Lock} lock @param {Typed | null} typed @returns {Offer} */
function resize(id, lock, typed) {
  const [label, suggested, change] = limitToChange(lock);
  // A number that was typed for one limit must never end up in another.
  const amount = typed?.label === label ? typed.amount : suggested;
  return { label, amount, command: declare(id, lock, change(amount)) };
}

/** A waiter whose key is full waits for that, and a back-off that is reported is another key's. @param {Lock} lock */
function firstWithRoom({ waiters, keys = [], maxLocks }) {
  const heads = waiters.filter((waiter) => waiter === waiters.find(({ key }) => key === waiter.key));
  return heads.find(({ key, weight }) => (keys.find((each) => each.key === key)?.held ?? 0) + weight <= maxLocks);
}

/** @param {Id} id @param {Lock} lock @param {Typed | null} typed @returns {Offer[]} */
export function lockCommands(id, lock, typed) {
  const offers = initialising(lock);
  if (lock.spec?.suspend) offers.push({ label: "Resume", command: declare(id, lock, { suspend: false }) });
  if (lock.backOffMs) offers.push({ label: "End the back-off", command: penstock("back-off", id, "--clear") });
  const key = lock.waitingFor === "back-off" && !lock.backOffMs && firstWithRoom(lock)?.key;
  if (key) {
    const command = penstock("back-off", id, "--clear", option("key", key));
    offers.push({ label: `End any back-off of the key ${printable(key)}`, command });
  }
  // Where something else stops the queue, a revoked permit would help nobody.
  if (lock.waitingFor === "full" || lock.waitingFor === "total") offers.push(...revoking(id, blocker(lock)));
  return [...offers, resize(id, lock, typed)].filter((offer) => canRun(offer.command));
}

/** @param {Id} id @param {Tracker} tracker @returns {Offer[]} */
export function trackerCommands(id, tracker) {
  const drainer = tracker.drainers?.[0];
  const offers = initialising(tracker);
  if (tracker.spec?.suspend) offers.push({ label: "Resume", command: declare(id, tracker, { suspend: false }) });
  if (tracker.spec?.blocked) offers.push({ label: "Unblock", command: declare(id, tracker, { blocked: false }) });
  return [...offers, ...revoking(id, drainer), ...revoking(id, drainer && tracker.guards?.[0])];
}

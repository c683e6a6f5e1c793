// Commands to copy. The page runs none of them.

/** @import {Id, Lock, Someone, Tracker, Verdict} from "./api.js" */
/** @typedef {{label: string, command: string, amount?: number}} Offer `amount` is a number that the viewer may change. */
/** @typedef {{label: string, amount: number}} Typed What the viewer typed, and into which offer. */
import { UNPRINTABLE, printable, who } from "./text.js";
import { blocker, holdBackOf, spentRate, spokenOf } from "./verdict.js";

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

/** @param {Id} id @param {string} key */
export function clearBackOff(id, key) {
  const command = penstock("back-off", id, "--clear", option("key", key));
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
  const { spec, verdict } = lock;
  const weight = spokenOf(lock)?.weight ?? 1;
  const spent = spentRate(lock);
  if (spent && verdict?.burstTooSmall && spent.burst < spent.limit) {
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
  if (spec?.maxTotal && verdict?.waitingFor === "total")
    return ["Set the total to", spec.maxTotal + weight, (maxTotal) => ({ maxTotal })];
  if (spec) return ["Set the limit to", lock.maxLocks + weight, (maxLocks) => ({ maxLocks })];
  const limit = lock.disputedLimits?.[0] ?? Math.max(lock.maxLocks, 1);
  // Without `perKey`, the declaration would refuse the keys that are in use.
  if (lock.keys) return ["Declare it, with a limit per key of", limit, (maxLocks) => ({ maxLocks, perKey: true })];
  return ["Declare it, with a limit of", limit, (maxLocks) => ({ maxLocks })];
}

/** @param {Partial<Verdict> | undefined} verdict @returns {Offer[]} */
function initialising(verdict) {
  return verdict?.foundEmpty ? [{ label: "If this Redis is new, end the hold-back", command: "penstock init" }] : [];
}

/** @param {Id} id @param {Lock} lock @param {Typed | null} typed @returns {Offer} */
function resize(id, lock, typed) {
  const [label, suggested, change] = limitToChange(lock);
  // A number that was typed for one limit must never end up in another.
  const amount = typed?.label === label ? typed.amount : suggested;
  return { label, amount, command: declare(id, lock, change(amount)) };
}

/** @param {Id} id @param {Lock} lock @param {Typed | null} typed @returns {Offer[]} */
export function lockCommands(id, lock, typed) {
  const { waitingFor = "", blockedKey } = (lock.waiting > 0 && lock.verdict) || {};
  const offers = initialising(lock.verdict);
  if (lock.spec?.suspend) offers.push({ label: "Resume", command: declare(id, lock, { suspend: false }) });
  if (lock.backOffMs) offers.push({ label: "End the back-off", command: penstock("back-off", id, "--clear") });
  if (waitingFor === "back-off" && blockedKey !== undefined) {
    const command = clearBackOff(id, blockedKey);
    if (command) offers.push({ label: `End the back-off of the key ${printable(blockedKey)}`, command });
  }
  // Where something else stops the queue, a revoked permit or a higher limit would help nobody.
  if (waitingFor === "full" || waitingFor === "total") offers.push(...revoking(id, blocker(lock)));
  if (!["suspended", "recovering", "back-off"].includes(waitingFor)) offers.push(resize(id, lock, typed));
  return offers.filter((offer) => canRun(offer.command));
}

/** @param {Id} id @param {Tracker} tracker @returns {Offer[]} */
export function trackerCommands(id, tracker) {
  const drainer = tracker.drainers?.[0];
  const offers = initialising(holdBackOf(tracker));
  if (tracker.spec?.suspend) offers.push({ label: "Resume", command: declare(id, tracker, { suspend: false }) });
  if (tracker.spec?.blocked) offers.push({ label: "Unblock", command: declare(id, tracker, { blocked: false }) });
  const worker = drainer?.waitingFor === "work" ? tracker.guards?.[0] : undefined;
  return [...offers, ...revoking(id, drainer), ...revoking(id, worker)];
}

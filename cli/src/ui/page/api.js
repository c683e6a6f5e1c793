// What the server answers. A moment is in milliseconds by its own clock, of which `now` is the present.

/**
 * @typedef {{kind: string, namespace: string, name: string}} Id
 * @typedef {"alarm" | "warning" | "busy" | "idle"} Tone
 * @typedef {{used: number, limit: number | null, waiting: number}} Level
 * @typedef {Id & Level & {tone: Tone, state: string, perKey: boolean, longestWaitMs: number | null}} Row
 *
 * @typedef {{now: number, readAt: number | null, everyMs: number, staleAfterMs: number, error: string | null,
 *   locks: number, trackers: number, troubled: number, waiting: number, unfollowed: number,
 *   matched: number, rows: Row[]}} Overview
 *
 * @typedef {{waitingFor: string, reason: string, blockedKey?: string, leftMs?: number,
 *   burstTooSmall?: boolean, foundEmpty?: boolean}} Verdict Why someone waits. The page never works that out by itself.
 * @typedef {{instance: string, key?: string | null, note: string | null}} Someone
 * @typedef {Someone & {token: number, weight: number, heldMs: number, maxLocks?: number}} Holder
 * @typedef {Someone & Partial<Verdict> & {weight: number, priority: number, waitedMs: number, maxLocks?: number}} Waiter
 * @typedef {Someone & Partial<Verdict> & {token: number, holds: boolean, ageMs: number}} Drainer
 * @typedef {{key: string | null, held: number, waiting: number}} KeyUse
 * @typedef {{name: string, limit: number, periodSeconds: number, burst: number, perKey: boolean}} Rate
 * @typedef {{maxLocks: number, leaseSeconds: number, suspend: boolean, maxTotal?: number, perKey?: boolean,
 *   rates?: Rate[]}} LockSpec
 * @typedef {{busyThreshold: number, leaseSeconds: number, blocked: boolean, suspend: boolean}} TrackerSpec
 *
 * @typedef {{key: string, leftMs: number}} KeyBackOff
 * @typedef {{maxLocks: number, held: number, waiting: number, verdict?: Verdict, backOffMs?: number,
 *   keyBackOffs?: KeyBackOff[], disputedLimits?: number[], spec: LockSpec | null, owner: {id: string} | null,
 *   holders: Holder[], waiters: Waiter[], keys?: KeyUse[]}} Lock
 * @typedef {{count: number, busyThreshold: number, waiting: number, verdict?: Verdict, gateVerdict?: Verdict,
 *   spec: TrackerSpec | null, owner: {id: string} | null, guards?: Holder[], drainers?: Drainer[],
 *   waiters?: Waiter[]}} Tracker
 *
 * @typedef {{at: number, level: Level | null}} Point
 * @typedef {Someone & {token: number | null, from: number, until: number}} Span
 * @typedef {{now: number, readAt: number | null, error: string | null, row: Row,
 *   status: {lock?: Lock, tracker?: Tracker} | null,
 *   history: {points: Point[], spans: Span[], cutAt: number | null}}} Detail
 */

/** A status lists this many holders, waiters or keys at most. */
export const MOST_LISTED = 100;

const PATIENCE_MS = 5000;
const TOKEN = "penstock-token";

export class NeedsToken extends Error {}

/** @param {string} token */
export function keepToken(token) {
  sessionStorage.setItem(TOKEN, token);
}

export function hasToken() {
  return sessionStorage.getItem(TOKEN) !== null;
}

/** @param {string} route @param {URLSearchParams} query */
async function ask(route, query) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = token === null ? undefined : { Authorization: `Bearer ${token}` };
  const response = await fetch(`api/${route}?${query}`, { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 401) throw new NeedsToken();
  // Nothing has a name that is too long to be one.
  if (response.status === 400 && route === "detail") return null;
  if (!response.ok) throw new Error(`${response.status} ${(await response.text()).slice(0, 200)}`);
  return response.json();
}

/** @param {Id} id */
export function queryOf({ kind, namespace, name }) {
  return new URLSearchParams({ kind, namespace, name });
}

/** @param {string} query @returns {Id | null} */
export function idOf(query) {
  const { kind, namespace, name } = Object.fromEntries(new URLSearchParams(query));
  return (kind === "Lock" || kind === "Tracker") && namespace && name ? { kind, namespace, name } : null;
}

/** @param {string} filter @returns {Promise<Overview>} */
export function askOverview(filter) {
  return ask("overview", new URLSearchParams({ filter }));
}

/** @param {Id} id @returns {Promise<Detail | null>} */
export function askDetail(id) {
  return ask("detail", queryOf(id));
}

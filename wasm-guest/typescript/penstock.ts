// Turns plain functions into Penstock activities. Copy this file beside your own app.ts.

import type { Definition } from "penstock:activity/activities@0.1.0";
import * as locks from "penstock:activity/locks@0.1.0";
import { increment } from "penstock:activity/trackers@0.1.0";
import type * as wit from "penstock:activity/types@0.1.0";

/**
 * A request for one permit. `maxLocks` applies while no such Lock is declared. Without that, an undeclared lock is
 * refused, except as `needsLock`, where the default is 5.
 */
export type Lock = Omit<wit.LockRequest, "extensions"> & {
  /** What a grant costs of the declared Lock's rates, where that is not 1, as in `{ tokens: 1200 }`. */
  cost?: Record<string, number>;
};

/** Says what the work really cost of a rate. Only the first settlement of each rate counts. */
export type Settle = (rate: string, actual: number) => void;

/** A count of work in flight. */
export type Tracker = Omit<wit.TrackerRequest, "extensions">;

export interface Activity {
  description?: string;
  /** `keyFrom` names the field of the input that gives the lock its key, and `costFrom` those that give its costs. */
  needsLock?: Lock & { keyFrom?: string; costFrom?: Record<string, string> };
  tracks?: Tracker[];
  preflightCheck?: boolean;
  /** From one JSON value to another, or to a promise of one. Nothing checks the input's type. */
  run: (input: never) => unknown;
}

/** Throw this to fail an activity, and say whether another attempt can help. */
export class Failure extends Error {
  readonly kind: string;
  readonly retryable: boolean;

  constructor(message: string, { kind = "failed", retryable = false } = {}) {
    super(message);
    this.kind = kind;
    this.retryable = retryable;
  }
}

/** The result that the built-in activities give. Whatever its status, the call succeeds. */
export interface ActivityResult {
  status: "success" | "warning" | "error";
  message: string;
  metadata: Record<string, unknown>;
}

const resultOf =
  (status: ActivityResult["status"]) =>
  (message: string, metadata: ActivityResult["metadata"] = {}): ActivityResult => ({ status, message, metadata });

export const ActivityResult = { success: resultOf("success"), warning: resultOf("warning"), error: resultOf("error") };

/** Does `work` while holding a permit. Garbage collection would release it too late. */
export async function withPermit<T>(
  lock: Lock,
  work: (token: number, settle: Settle) => T | Promise<T>,
  timeoutMs?: bigint,
): Promise<T> {
  const permit = locks.acquire(request(lock), timeoutMs);
  try {
    return await work(Number(permit.token()), (rate, actual) => permit.settle(rate, amount(actual)));
  } finally {
    permit.release();
  }
}

/** Settles this attempt's permit of the activity's `needsLock`. */
export const settle: Settle = (rate, actual) => locks.settleNeeded(undefined, rate, amount(actual));

/** Pauses new grants of `lock`, or else of `needsLock`, across the fleet: those under its key if it has one. */
export function backOff(ms: number, lock?: Lock): void {
  if (Number.isNaN(ms)) {
    throw new Failure("a back-off must be a number of milliseconds", { kind: "invalid" });
  }
  const pause = BigInt(Math.ceil(Math.min(Math.max(ms, 0), Number.MAX_SAFE_INTEGER)));
  if (lock) {
    locks.backOff(request(lock), pause);
  } else {
    locks.backOffNeeded(undefined, pause);
  }
}

/** Ends that pause. */
export function clearBackOff(lock: Lock): void {
  locks.clearBackOff(request(lock));
}

/** Counts `work` in a tracker while it runs. */
export async function withGuard<T>(
  tracker: Tracker,
  work: () => T | Promise<T>,
  timeoutMs?: bigint,
): Promise<T> {
  const guard = increment({ ...tracker, extensions: [] }, undefined, timeoutMs);
  try {
    return await work();
  } finally {
    guard.release();
  }
}

/** What the component exports. componentize-js looks for it as `activities` in app.js. */
export function defineActivities(byName: Record<string, Activity>): {
  definitions(): Definition[];
  run(name: string, input: string): Promise<string>;
} {
  const activities = new Map(Object.entries(byName));
  return {
    definitions: () => [...activities].map(([name, activity]) => definition(name, activity)),
    async run(name, input) {
      try {
        const activity = activities.get(name);
        if (activity === undefined) {
          throw new Failure(`there is no activity "${name}"`, { kind: "invalid" });
        }
        return JSON.stringify(await activity.run(JSON.parse(input) as never)) ?? "null";
      } catch (error) {
        // An `Error` would trap. A plain object becomes the error of the WIT result.
        throw failure(error);
      }
    },
  };
}

function definition(name: string, activity: Activity): Definition {
  const lock = activity.needsLock;
  return {
    name,
    description: activity.description,
    locks: lock ? [{ request: request(lock), keyFrom: lock.keyFrom }] : [],
    trackers: (activity.tracks ?? []).map((tracker) => ({ ...tracker, extensions: [] })),
    preflightCheck: activity.preflightCheck ?? false,
    extensions: [],
  };
}

function request({ cost, costFrom, ...lock }: NonNullable<Activity["needsLock"]>): wit.LockRequest {
  const given = Object.entries({ cost, "cost-from": costFrom }).filter(([, byRate]) => byRate !== undefined);
  return { ...lock, extensions: given.map(([name, byRate]) => [name, JSON.stringify(byRate)]) };
}

function amount(cost: number): bigint {
  if (!Number.isSafeInteger(cost) || cost < 0) {
    throw new Failure(`a cost must be a whole number, 0 or more, not ${cost}`, { kind: "invalid" });
  }
  return BigInt(cost);
}

function failure(error: unknown): wit.Failure {
  if (error instanceof Failure) {
    return { kind: error.kind, message: error.message, retryable: error.retryable };
  }
  // The host's own failure, which keeps its kind.
  const payload = (error as { payload?: Partial<wit.Failure> } | null)?.payload;
  if (typeof payload?.kind === "string" && typeof payload.message === "string") {
    return { kind: payload.kind, message: payload.message, retryable: payload.retryable === true };
  }
  return { kind: "failed", message: String(error), retryable: false };
}

// Turns plain functions into Penstock activities. Copy this file beside your own app.ts.

import type { Definition } from "penstock:activity/activities@0.1.0";
import { acquire } from "penstock:activity/locks@0.1.0";
import { increment } from "penstock:activity/trackers@0.1.0";
import type * as wit from "penstock:activity/types@0.1.0";

/** A request for one permit. `maxLocks` applies while no such Lock is declared. */
export type Lock = Omit<wit.LockRequest, "extensions">;

/** A count of work in flight. */
export type Tracker = Omit<wit.TrackerRequest, "extensions">;

export interface Activity {
  description?: string;
  /** `keyFrom` names the field of the input that gives the lock its key. */
  needsLock?: Lock & { keyFrom?: string };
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

/** Does `work` while holding a permit. Garbage collection would release it too late. */
export async function withPermit<T>(
  lock: Lock,
  work: (token: number) => T | Promise<T>,
  timeoutMs?: bigint,
): Promise<T> {
  const permit = acquire({ ...lock, extensions: [] }, timeoutMs);
  try {
    return await work(Number(permit.token()));
  } finally {
    permit.release();
  }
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
    locks: lock ? [{ request: { ...lock, extensions: [] }, keyFrom: lock.keyFrom }] : [],
    trackers: (activity.tracks ?? []).map((tracker) => ({ ...tracker, extensions: [] })),
    preflightCheck: activity.preflightCheck ?? false,
    extensions: [],
  };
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

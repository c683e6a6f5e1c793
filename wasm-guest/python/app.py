"""Example activities. They share the lock `database` with the Rust and TypeScript ones."""

import json
import time
from typing import NotRequired, TypedDict

from penstock import Activities, Failure, Lock, Tracker, activity
from wit_world.imports import context, state

__all__ = ["Activities"]

DATABASE = Lock("database", max_locks=3)


class Work(TypedDict):
    ms: NotRequired[int]


class Held(TypedDict):
    token: int | None
    started_ms: int
    ended_ms: int


class Note(TypedDict):
    id: str
    text: str


@activity(needs_lock=DATABASE)
def hold(work: Work) -> Held:
    """Holds a permit of `database` for `ms` milliseconds."""
    return sleep(work, context.lock_token(None))


@activity()
def manual(work: Work) -> Held:
    """Like `hold`, but takes the permit itself and counts the work in `queries`."""
    with DATABASE.acquire() as permit, Tracker("queries").increment():
        return sleep(work, permit.token())


@activity()
def remember(note: Note) -> object:
    """Saves `text` under the key `python` of the state `id`, and gives that state."""
    update = json.dumps({"python": note["text"]})
    return json.loads(state.save_state_object(note["id"], update, "workflows"))


def sleep(work: Work, token: int | None) -> Held:
    ms = work.get("ms", 0)
    if not isinstance(ms, int) or ms < 0:
        raise Failure("ms must be a whole number, 0 or more", kind="invalid")
    started_ms = time.time_ns() // 1_000_000
    time.sleep(ms / 1000)
    return Held(
        token=token, started_ms=started_ms, ended_ms=time.time_ns() // 1_000_000
    )

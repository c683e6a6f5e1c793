"""Turns plain functions into Penstock activities. Copy this file beside your own app.py."""

import json
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.activities import Definition, NeededLock
from wit_world.imports import locks, trackers, types

_Function = TypeVar("_Function", bound=Callable[[Any], object])
_activities: list[tuple[Definition, Callable[[Any], object]]] = []


class Failure(Exception):
    """Raise this to fail an activity, and say whether another attempt can help."""

    def __init__(
        self, message: str, *, retryable: bool = False, kind: str = "failed"
    ) -> None:
        super().__init__(message)
        self.retryable = retryable
        self.kind = kind


@dataclass(frozen=True)
class Lock:
    """A request for one permit. `max_locks` applies while no such Lock is declared."""

    name: str
    max_locks: int | None = None
    key: str | None = None
    weight: int | None = None
    priority: int | None = None

    def request(self) -> types.LockRequest:
        return types.LockRequest(
            self.name,
            self.max_locks,
            self.key,
            self.weight,
            self.priority,
            lease_ms=None,
            note=None,
            extensions=[],
        )

    def acquire(self, timeout: float | None = None) -> locks.Permit:
        """Waits up to `timeout` seconds. Use the permit in a `with` statement."""
        return locks.acquire(self.request(), _milliseconds(timeout))


@dataclass(frozen=True)
class Tracker:
    """A count of work in flight."""

    name: str
    threshold: int | None = None

    def request(self) -> types.TrackerRequest:
        return types.TrackerRequest(self.name, self.threshold, note=None, extensions=[])

    def increment(self, timeout: float | None = None) -> trackers.Guard:
        """Waits only at a closed gate. Use the guard in a `with` statement."""
        return trackers.increment(self.request(), None, _milliseconds(timeout))


def activity(
    *,
    needs_lock: Lock | None = None,
    key_from: str | None = None,
    tracks: Sequence[Tracker] = (),
    preflight_check: bool = False,
) -> Callable[[_Function], _Function]:
    """Exports a function from one JSON value to another, under its own name.

    `key_from` names the field of the input that gives `needs_lock` its key.
    """
    if key_from is not None and needs_lock is None:
        raise ValueError("key_from needs a lock: add needs_lock")

    def register(function: _Function) -> _Function:
        definition = Definition(
            name=function.__name__,
            description=(function.__doc__ or "").strip().partition("\n")[0] or None,
            locks=[NeededLock(needs_lock.request(), key_from)] if needs_lock else [],
            trackers=[tracker.request() for tracker in tracks],
            preflight_check=preflight_check,
            extensions=[],
        )
        _activities.append((definition, function))
        return function

    return register


class Activities(exports.Activities):
    """What the component exports. componentize-py looks for this name in app.py."""

    def definitions(self) -> list[Definition]:
        return [definition for definition, _ in _activities]

    def run(self, name: str, input: str) -> str:
        # Every instance starts from one snapshot, and would draw the same numbers.
        random.seed()
        try:
            for definition, function in _activities:
                if definition.name == name:
                    return json.dumps(function(json.loads(input)), allow_nan=False)
            raise Failure(f"there is no activity {name!r}", kind="invalid")
        except Err:
            # The host's own failure, which keeps its kind.
            raise
        except Failure as error:
            raise Err(types.Failure(error.kind, str(error), error.retryable)) from error
        except Exception as error:
            raise Err(types.Failure("failed", _describe(error), False)) from error


def _describe(error: Exception) -> str:
    """The exception and where it was raised, since the source is not in the component."""
    place = ""
    frame = error.__traceback__
    while frame is not None:
        file = frame.tb_frame.f_code.co_filename.rpartition("/")[2]
        place = f" ({file}, line {frame.tb_lineno})"
        frame = frame.tb_next
    return f"{type(error).__name__}: {error}{place}"


def _milliseconds(seconds: float | None) -> int | None:
    return None if seconds is None else max(0, round(seconds * 1000))

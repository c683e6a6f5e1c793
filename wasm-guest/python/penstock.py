"""Turns plain functions into Penstock activities. Copy this file beside your own app.py."""

import functools
import json
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, ParamSpec, Self, TypeVar

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.activities import Definition, NeededLock
from wit_world.imports import context, locks, trackers, types

_Function = TypeVar("_Function", bound=Callable[[Any], object])
_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")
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
class ActivityResult:
    """The result that the built-in activities give. Whatever its status, the call succeeds."""

    status: Literal["success", "warning", "error"]
    message: str
    metadata: dict[str, object] = field(default_factory=dict)

    @classmethod
    def success(cls, message: str, /, **metadata: object) -> Self:
        return cls("success", message, metadata)

    @classmethod
    def warning(cls, message: str, /, **metadata: object) -> Self:
        return cls("warning", message, metadata)

    @classmethod
    def error(cls, message: str, /, **metadata: object) -> Self:
        return cls("error", message, metadata)


@dataclass(frozen=True)
class Lock:
    """A request for one permit. `max_locks` applies while no such Lock is declared.

    Without that, an undeclared lock is refused, except as `needs_lock`, where the default is 5.
    Without a name it has the activity's. `cost` is what a grant costs of the declared Lock's
    rates, where that is not 1, as in `{"tokens": 1200}`.
    """

    name: str | None = None
    max_locks: int | None = None
    key: str | None = None
    weight: int | None = None
    priority: int | None = None
    cost: Mapping[str, int] | None = None

    def request(self, activity: str | None = None) -> types.LockRequest:
        return types.LockRequest(
            (activity or context.activity_name()) if self.name is None else self.name,
            self.max_locks,
            self.key,
            self.weight,
            self.priority,
            lease_ms=None,
            note=None,
            extensions=_by_rate("cost", self.cost),
        )

    def acquire(self, timeout: float | None = None) -> locks.Permit:
        """Waits up to `timeout` seconds. Use the permit in a `with` statement."""
        return locks.acquire(self.request(), _wait(timeout))

    def back_off(self, seconds: float) -> None:
        """Pauses new grants across the fleet: those under its key if it has one, or else all."""
        locks.back_off(self.request(), _milliseconds(seconds))

    def clear_back_off(self) -> None:
        """Ends that pause."""
        locks.clear_back_off(self.request())


def settle(rate: str, actual: int) -> None:
    """Says what this attempt really cost of a rate of its `needs_lock`. Only the first counts."""
    if not isinstance(actual, int) or not 0 <= actual < 2**64:
        message = f"a cost must be a whole number, 0 or more, not {actual!r}"
        raise Failure(message, kind="invalid")
    locks.settle_needed(None, rate, actual)


def back_off(seconds: float) -> None:
    """Pauses new grants of the activity's `needs_lock`, under this call's key if it has one."""
    locks.back_off_needed(None, _milliseconds(seconds))


@dataclass(frozen=True)
class Tracker:
    """A count of work in flight."""

    name: str
    threshold: int | None = None

    def request(self) -> types.TrackerRequest:
        return types.TrackerRequest(self.name, self.threshold, note=None, extensions=[])

    def increment(self, timeout: float | None = None) -> trackers.Guard:
        """Waits only at a closed gate. Use the guard in a `with` statement."""
        return trackers.increment(self.request(), None, _wait(timeout))


def activity(
    *,
    needs_lock: Lock | None = None,
    key_from: str | None = None,
    cost_from: Mapping[str, str] | None = None,
    tracks: Sequence[Tracker] = (),
    preflight_check: bool = False,
) -> Callable[[_Function], _Function]:
    """Exports a function from one JSON value to another, under its own name.

    `key_from` names the field of the input that gives `needs_lock` its key, and `cost_from`
    those that give its costs, as in `{"tokens": "max_tokens"}`.
    """
    if (key_from is not None or cost_from) and needs_lock is None:
        raise ValueError("key_from and cost_from need a lock: add needs_lock")

    def register(function: _Function) -> _Function:
        name = function.__name__
        requests = [needs_lock.request(name)] if needs_lock else []
        for request in requests:
            request.extensions += _by_rate("cost-from", cost_from)
        definition = Definition(
            name=name,
            description=(function.__doc__ or "").strip().partition("\n")[0] or None,
            locks=[NeededLock(request, key_from) for request in requests],
            trackers=[tracker.request() for tracker in tracks],
            preflight_check=preflight_check,
            extensions=[],
        )
        _activities.append((definition, function))
        return function

    return register


def traced(
    function: Callable[_Parameters, _Returned],
) -> Callable[_Parameters, _Returned]:
    """Gives each call a span, start and end logs and a duration. An exception is an error."""

    @functools.wraps(function)
    def call(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Returned:
        span = context.Span.for_function(function.__name__)
        try:
            return function(*args, **kwargs)
        except BaseException:
            span.fail()
            raise
        finally:
            span.end()

    return call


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
                    result = function(json.loads(input))
                    if isinstance(result, ActivityResult):
                        result = vars(result)
                    return json.dumps(result, allow_nan=False)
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


def _by_rate(
    setting: str, values: Mapping[str, object] | None
) -> list[tuple[str, str]]:
    return [(setting, json.dumps(dict(values)))] if values else []


def _wait(seconds: float | None) -> int | None:
    return None if seconds is None else _milliseconds(seconds)


def _milliseconds(seconds: float) -> int:
    return round(max(0, min(seconds * 1000, 2**63)))

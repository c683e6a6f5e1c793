"""Snapshots. Their fields are those of `penstock status -o json`, in Python's spelling."""

from __future__ import annotations

import json
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any


class Holder(SimpleNamespace):
    """Someone with a permit."""

    instance: str
    token: int
    weight: int
    key: str | None
    note: str | None
    since_ms: int
    held_ms: int
    max_locks: int | None = None
    """The limit that it brought, where callers disagree."""


class Verdict(SimpleNamespace):
    """Why someone waits, or would."""

    waiting_for: str
    """`full`, `total`, `rate NAME`, `back-off`, `suspended`, `recovering`, `drain`, `work` or `blocked`."""
    reason: str
    """The same in words."""
    blocked_key: str | None = None
    """The key whose own limit, rate or back-off that is. Without one it is the whole lock's."""
    left_ms: int | None = None
    """What is left of a back-off or a hold-back."""
    burst_too_small: bool = False
    """Whether it is a rate of which over 5% goes unused because of its `burst`."""
    found_empty: bool = False
    """Whether it is a hold-back that `init` would end, if Redis is new."""


class _Waiting(SimpleNamespace):
    """The fields of a `Verdict`, which are unset when nothing is in the way."""

    waiting_for: str | None = None
    reason: str | None = None
    blocked_key: str | None = None
    left_ms: int | None = None
    burst_too_small: bool = False
    found_empty: bool = False


class Waiter(_Waiting):
    """Someone in the queue, with the fields of its own `Verdict`."""

    instance: str
    weight: int
    priority: int
    key: str | None
    note: str | None
    since_ms: int
    waited_ms: int
    max_locks: int | None = None
    """The limit that it brought, where callers disagree."""


class KeyUse(SimpleNamespace):
    """One key's part of a lock. Requests with no key count as one more."""

    key: str | None
    held: int
    waiting: int


class KeyBackOff(SimpleNamespace):
    """A back-off of one key."""

    key: str
    left_ms: int


class LockStatus(SimpleNamespace):
    """A lock over all its keys. The lists have the first 100, and the totals count all."""

    name: str
    namespace: str
    max_locks: int
    """The limit in force, for each key if it takes keys. It is 0 if there is none."""
    held: int
    waiting: int
    available: bool
    recovering: bool
    held_back_ms: int | None = None
    """What is left of the hold-back, while it is `recovering`."""
    found_empty: bool = False
    """Whether that is only because Redis was empty, so that `Client.init` would end it."""
    verdict: Verdict | None = None
    """Why the first waiter waits; with keys, the first whose key has room. With none, why a request would."""
    waiting_for: str | None = None
    """That of the `verdict`, if anyone waits."""
    burst_too_small: bool = False
    """Whether that is a rate of which over 5% goes unused because of its `burst`."""
    back_off_ms: int | None = None
    """What is left of a back-off of the whole lock."""
    key_back_offs: Sequence[KeyBackOff] = ()
    """The keys that back off, longest first, whether or not anyone waits under them."""
    disputed_limits: Sequence[int] = ()
    """The limits that the callers of an undeclared lock brought, if they disagree."""
    spec: dict[str, Any] | None
    owner: dict[str, Any] | None
    holders: list[Holder]
    waiters: list[Waiter]
    keys: Sequence[KeyUse] = ()


class TrackerInstance(SimpleNamespace):
    """One instance's part of a tracker's count."""

    instance: str
    count: int
    note: str | None
    since_ms: int


class Drainer(_Waiting):
    """Someone who keeps a tracker's gate closed. Until `holds`, it has the fields of a `Verdict`."""

    instance: str
    token: int
    note: str | None
    holds: bool
    since_ms: int
    age_ms: int


class TrackerStatus(SimpleNamespace):
    """A tracker. With a threshold of 1 its count may lag by a second, but is never wrongly zero."""

    name: str
    namespace: str
    count: int
    idle: bool
    verdict: Verdict | None = None
    """Why it is not idle."""
    gate_verdict: Verdict | None = None
    """Why an increment would wait."""
    busy_threshold: int
    blocked: bool
    gate_closed: bool
    waiting: int
    recovering: bool
    held_back_ms: int | None = None
    """What is left of the hold-back, while it is `recovering`."""
    found_empty: bool = False
    """Whether that is only because Redis was empty, so that `Client.init` would end it."""
    spec: dict[str, Any] | None
    owner: dict[str, Any] | None
    instances: list[TrackerInstance]
    drainers: Sequence[Drainer] = ()
    guards: Sequence[Holder] = ()
    waiters: Sequence[Waiter] = ()


_LISTS = {
    "drainers": Drainer,
    "guards": Holder,
    "holders": Holder,
    "instances": TrackerInstance,
    "keyBackOffs": KeyBackOff,
    "keys": KeyUse,
    "waiters": Waiter,
}


def _snake_case(name: str) -> str:
    return "".join(f"_{c.lower()}" if c.isupper() else c for c in name)


def _value(name: str, value: Any) -> Any:
    if name in _LISTS:
        return [_LISTS[name](**_fields(item)) for item in value]
    if name in ("verdict", "gateVerdict"):
        return Verdict(**_fields(value))
    return value


def _fields(record: dict[str, Any]) -> dict[str, Any]:
    return {_snake_case(name): _value(name, value) for name, value in record.items()}


def read_fields(text: str) -> dict[str, Any]:
    return _fields(json.loads(text))

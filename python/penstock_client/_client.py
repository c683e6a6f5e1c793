"""The entry point."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from . import _native
from ._errors import InvalidArgument, PermitLost
from ._hold import Permit
from ._lock import AllOf, Lock
from ._loss import check_on_lost
from ._request import Request
from ._tracker import Tracker
from ._values import (
    DEFAULT_TIMEOUT,
    Costs,
    Key,
    Seconds,
    costs_text,
    key_text,
    lease_seconds,
    name_text,
    number_text,
)
from ._wait import wait, wait_async

if TYPE_CHECKING:
    from typing_extensions import Self


class Client:
    """Gives out locks and trackers by name. Make one, and share it among threads, loops and forks.

    It checks its settings at once, and connects on first use in each process. What is not given
    comes from the command line's variables, such as `PENSTOCK_REDIS_URL` and `PENSTOCK_NAMESPACE`.
    With no Redis set it raises `InvalidArgument`. With `memory://`, limits hold among this
    process's clients of that URL.

    `instance` is its name in a status, and `lease` applies where a handle or declaration sets none.
    With `require_declared`, any undeclared lock or tracker raises `InvalidArgument` when it is used.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        namespace: str | None = None,
        instance: str | None = None,
        lease: Seconds | None = None,
        require_declared: bool | None = None,
    ) -> None:
        self._native = _native.Client(
            False, url, namespace, instance, lease_seconds(lease), require_declared
        )

    @classmethod
    def memory(
        cls, *, namespace: str | None = None, require_declared: bool | None = None
    ) -> Self:
        """A client whose limits hold among its own users, in this process only."""
        client = cls.__new__(cls)
        client._native = _native.Client(
            True, None, namespace, None, None, require_declared
        )
        return client

    @property
    def namespace(self) -> str:
        """The namespace of its locks and trackers."""
        return self._native.namespace

    def lock(
        self,
        name: str,
        *,
        max_locks: int | None = None,
        key: Key | Callable[..., Key] | None = None,
        key_from: str | None = None,
        weight: int = 1,
        priority: int = 0,
        cost: Costs | Callable[..., Costs] | None = None,
        timeout: Seconds = DEFAULT_TIMEOUT,
        lease: Seconds | None = None,
        note: str | None = None,
        on_lost: Callable[[PermitLost], object] | None = None,
    ) -> Lock:
        """A handle on a lock, for `with`, `async with`, a decorator or `acquire`.

        Args:
            max_locks: The limit while the lock is not declared. Without it, an undeclared lock
                raises `InvalidArgument`. Where callers differ, the lowest applies.
            key: Each key has a limit and a queue of its own, so a declared lock refuses one unless
                it has `maxTotal`, a rate per key, or `perKey`. For a decorator it may be a
                function, which gets the arguments of each call.
            key_from: For a decorator, the parameter that holds the key: `tenant`, `order.tenant`.
            weight: How much of the limit a permit takes.
            priority: Higher ones are served first.
            cost: What a grant costs of the lock's declared rates, where that is not 1. For a
                decorator it may be a function, as `key` may.
            timeout: How long to wait. Zero tries once, and the longest is a year.
            lease: How long a dead holder keeps its permit, while the lock is not declared.
            note: What a status shows beside the permit.
            on_lost: Given to `Permit.on_lost` of each permit.
        """
        if key is not None and key_from is not None:
            raise InvalidArgument("give either key or key_from, not both")
        if on_lost is not None:
            check_on_lost(on_lost)
        native = _native.Lock(
            self._native,
            name_text(name),
            None if max_locks is None else number_text(max_locks),
            None if key is None or callable(key) else key_text(key),
            number_text(weight),
            number_text(priority),
            lease_seconds(lease),
            note,
        )
        if cost is not None and not callable(cost):
            native, cost = native.with_costs(costs_text(cost)), None
        find_key = key if callable(key) else key_from
        return Lock(native, name, timeout, on_lost, find_key, cost)

    def all_of(self, *locks: Lock, timeout: Seconds | None = None) -> Request[Permit]:
        """Takes several locks, or none, in an order that cannot deadlock.

        One `timeout` bounds all the waiting: the shortest of the locks' own, unless set.
        """
        if not locks or not all(isinstance(lock, Lock) for lock in locks):
            raise InvalidArgument(
                "give one or more locks, as in all_of(client.lock('a'), client.lock('b'))"
            )
        shortest = min(lock._timeout for lock in locks)
        return AllOf(locks, shortest if timeout is None else timeout)

    def tracker(
        self,
        name: str,
        *,
        threshold: int | None = None,
        lease: Seconds | None = None,
        note: str | None = None,
    ) -> Tracker:
        """A handle on a tracker. `threshold` (1 unless set) and `lease` apply while it is not declared."""
        native = _native.Tracker(
            self._native,
            name_text(name),
            None if threshold is None else number_text(threshold),
            lease_seconds(lease),
            note,
        )
        return Tracker(native, self.namespace, name)

    def declare_lock(self, name: str, spec: Mapping[str, Any]) -> None:
        """Declares a lock for every client, as `penstock apply` does. `spec` is the resource's."""
        wait(self._native.declare_lock(name, _json(spec)))

    async def declare_lock_async(self, name: str, spec: Mapping[str, Any]) -> None:
        """Like `declare_lock`."""
        await wait_async(self._native.declare_lock(name, _json(spec)))

    def declare_tracker(self, name: str, spec: Mapping[str, Any]) -> None:
        """Declares a tracker for every client, as `penstock apply` does. `spec` is the resource's."""
        wait(self._native.declare_tracker(name, _json(spec)))

    async def declare_tracker_async(self, name: str, spec: Mapping[str, Any]) -> None:
        """Like `declare_tracker`."""
        await wait_async(self._native.declare_tracker(name, _json(spec)))

    def init(self) -> bool:
        """Says that this Redis is new, so that it grants at once, as `penstock init` does.

        Call it once, where the Redis is made, and never when a program starts. It waits up to 4
        seconds for clients that knew this Redis, returns `False` if there was nothing to do, and
        raises `Unavailable` if Redis is recovering from a loss.
        """
        return wait(self._native.init())

    async def init_async(self) -> bool:
        """Like `init`."""
        return await wait_async(self._native.init())

    def ping(self) -> None:
        """Connects if need be, and raises unless Redis answers."""
        wait(self._native.ping())

    async def ping_async(self) -> None:
        """Like `ping`."""
        await wait_async(self._native.ping())

    def flush(self) -> None:
        """Waits up to 5 seconds until Redis knows of every wait that was given up.

        An ordinary exit does this by itself, and `os._exit` does not.
        """
        wait(self._native.flush())

    async def flush_async(self) -> None:
        """Like `flush`."""
        await wait_async(self._native.flush())

    def __repr__(self) -> str:
        return f"<Client in namespace {self.namespace!r}>"


def _json(spec: Mapping[str, Any]) -> str:
    try:
        return json.dumps(dict(spec))
    except (TypeError, ValueError) as error:
        raise InvalidArgument(
            f"a spec is a dict of plain values, like {{'maxLocks': 3}}: {error}"
        ) from None

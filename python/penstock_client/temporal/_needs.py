"""Marks an activity with its locks, and keeps it from running without them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, overload

from temporalio.exceptions import ApplicationError

from .._client import Client
from .._errors import InvalidArgument
from .._hold import Permit
from .._lock import Lock
from .._request import refuse_coroutine, wrap
from .._values import Costs, Key, Seconds

F = TypeVar("F", bound=Callable[..., Any])

# Makes one of an activity's locks on a client.
Need = Callable[[Client], Lock]

_DEFAULT_MAX_LOCKS = 5

# `functools.wraps` copies it, so it shows through other decorators.
_ATTRIBUTE = "__penstock_needs__"

# The needs that are met, each with its permit unless another process holds that.
_admitted: ContextVar[dict[Need, Permit | None]] = ContextVar("penstock_admitted")


@overload
def needs_lock(max_locks: F, /) -> F: ...


@overload
def needs_lock(
    max_locks: int | None = None,
    lock_name: str | None = None,
    *,
    key: Key | Callable[..., Key] | None = None,
    key_from: str | None = None,
    weight: int = 1,
    priority: int = 0,
    cost: Costs | Callable[..., Costs] | None = None,
    lease: Seconds | None = None,
) -> Callable[[F], F]: ...


def needs_lock(
    max_locks: Any = None, lock_name: str | None = None, **terms: Any
) -> Any:
    """Has `LockInterceptor` hold a permit around each attempt. Stack it to take several locks.

    Unless set, the lock's name is the function's, and its limit while it is not declared is 5.
    The other terms are those of `Client.lock`.
    """
    if callable(max_locks):
        return needs_lock()(max_locks)
    if "timeout" in terms:
        raise InvalidArgument("an activity's wait follows from its Temporal timeouts")
    if max_locks is None:
        max_locks = _DEFAULT_MAX_LOCKS

    def decorate(function: F) -> F:
        name = function.__name__ if lock_name is None else lock_name

        def need(client: Client) -> Lock:
            return client.lock(name, max_locks=max_locks, **terms)

        # Bad terms fail at the import, and not at the first attempt.
        need(Client.memory())._binder(function)

        def require_admission() -> None:
            met = _admitted.get({})
            if need not in met:
                raise ApplicationError(
                    f"activity {function.__name__} needs lock {name!r}, and was not run: "
                    "give the Worker interceptors=[LockInterceptor(client)], "
                    "and call it only as an activity",
                    type="missing_interceptor",
                    non_retryable=True,
                )
            # It may have been lost while the activity waited for a thread.
            if permit := met.get(need):
                permit.check()

        async def call_async(*args: Any, **kwargs: Any) -> Any:
            require_admission()
            return await function(*args, **kwargs)

        def call(*args: Any, **kwargs: Any) -> Any:
            require_admission()
            return refuse_coroutine(function(*args, **kwargs))

        wrapper = wrap(function, call, call_async)
        setattr(wrapper, _ATTRIBUTE, (need, *needs_of(function)))
        return wrapper

    return decorate


def marked(activity: Callable[..., Any]) -> Callable[..., Any]:
    """The activity, or its `__call__` if it is an object whose method is the decorated one."""
    method: Callable[..., Any] = getattr(activity, "__call__")  # noqa: B004, B009 - It is no test.
    return method if hasattr(method, _ATTRIBUTE) else activity


def needs_of(activity: Callable[..., Any]) -> tuple[Need, ...]:
    return getattr(marked(activity), _ATTRIBUTE, ())


@contextmanager
def admitted(activity: Callable[..., Any], permit: Permit | None) -> Iterator[None]:
    needs: dict[Need, Permit | None] = dict.fromkeys(needs_of(activity), permit)
    outer = _admitted.set(needs)
    try:
        yield
    finally:
        needs.clear()  # Tasks that outlive the activity have copied the context.
        _admitted.reset(outer)


def run_admitted(activity: Callable[..., Any], *args: Any) -> Any:
    """Carries the admission into a process pool, which takes no context along."""
    with admitted(activity, None):
        return activity(*args)

"""Python's values, in the forms that the native module checks."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, TypeAlias

from ._errors import InvalidArgument

if TYPE_CHECKING:
    from uuid import UUID

Seconds: TypeAlias = "float | timedelta"
Key: TypeAlias = "str | int | UUID"
Costs: TypeAlias = Mapping[str, int]

DEFAULT_TIMEOUT = 600.0


def shown(value: object) -> str:
    """A refused value, for a message. A URL may hold a password."""
    text = repr(value)
    return "a URL" if "://" in text else text


def seconds(time: Seconds, what: str = "timeout") -> float:
    number = time.total_seconds() if isinstance(time, timedelta) else time
    if (
        isinstance(number, (int, float))
        and not isinstance(number, bool)
        and number >= 0
    ):
        return float(min(number, sys.float_info.max))
    raise InvalidArgument(
        f"the {what} must be seconds or a timedelta, and not negative: got {shown(time)}"
    )


def lease_seconds(lease: Seconds | None) -> float | None:
    return None if lease is None else seconds(lease, "lease")


def name_text(name: object) -> str:
    if isinstance(name, str):
        return name
    raise InvalidArgument(f"give a name, as in lock('database'), and not {shown(name)}")


def check_callback(callback: object, what: str, advice: str) -> None:
    """What a thread is to call. An `async def` would never be awaited, and so do nothing."""
    import inspect

    if not callable(callback):
        raise InvalidArgument(f"{what} must be a function, not {shown(callback)}")
    if inspect.iscoroutinefunction(callback):
        raise InvalidArgument(f"{what} cannot be an `async def`: {advice}")


def number_text(number: int) -> str:
    is_whole = isinstance(number, int) and not isinstance(number, bool)
    return f"{number:d}" if is_whole else str(number)


def costs_text(costs: Costs) -> list[tuple[str, str]]:
    if not isinstance(costs, Mapping):
        raise InvalidArgument(
            f"a cost maps rates to amounts, like {{'tokens': 1200}}: got {shown(costs)}"
        )
    return [(str(rate), number_text(amount)) for rate, amount in costs.items()]


def key_text(key: object) -> str:
    """Only types whose text is the same in every process. Another would split one limit into many."""
    if isinstance(key, str):
        return key
    if isinstance(key, int) and not isinstance(key, bool):
        return f"{key:d}"
    if (uuid := sys.modules.get("uuid")) and isinstance(key, uuid.UUID):
        return str(key)
    raise InvalidArgument(
        f"a key must be a str, an int or a UUID, not {type(key).__name__}"
    )

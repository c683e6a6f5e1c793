"""One measurement of one lock, in a process of its own: `subjects.py WORK SUBJECT REDIS_URL SECONDS`."""

import asyncio
import contextlib
import json
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import redis
import redis.asyncio

import penstock_client

HOLD_SECONDS = 0.004
WARM_UP_SECONDS = 0.2

ARRIVALS_PER_SECOND = 1000
REQUEST_HOLD_SECONDS = 0.04
REQUEST_TIMEOUT_SECONDS = 5
KEYS = 20


def polling(subject: str) -> dict[str, Any]:
    """`redis-py` is the defaults, and `redis-py-1ms` polls every millisecond."""
    interval = subject.removeprefix("redis-py").strip("-ms")
    return {"sleep": float(interval) / 1000} if interval else {}


def sync_lock(subject: str, url: str) -> Any:
    if subject == "penstock":
        return penstock_client.Client(url).lock("one", max_locks=1)
    single = subject == "redis-py-one-connection"
    return redis.Redis.from_url(url, single_connection_client=single).lock("one")


def async_locks(subject: str, url: str) -> Callable[[str], Any]:
    if subject == "penstock":
        client = penstock_client.Client(url)
        return lambda name: client.lock(name, max_locks=1)
    if subject == "redis-py-connection-each":
        return lambda name: redis.asyncio.Redis.from_url(
            url, single_connection_client=True
        ).lock(name)
    shared = redis.asyncio.Redis.from_url(url)
    return lambda name: shared.lock(name, **polling(subject))


def one_task(subject: str, url: str, seconds: float) -> float:
    """Microseconds for an acquire and a release."""
    lock = sync_lock(subject, url)

    def run(seconds: float) -> float:
        began, count = time.perf_counter(), 0
        while (spent := time.perf_counter() - began) < seconds:
            with lock:
                count += 1
        return spent / count * 1e6

    run(WARM_UP_SECONDS)
    return run(seconds)


async def many_tasks(subject: str, url: str, seconds: float) -> float:
    """Acquires and releases a second."""
    named = async_locks(subject, url)
    locks = [named(f"task-{number}") for number in range(64)]

    async def task(lock: Any, end: float) -> int:
        count = 0
        while time.perf_counter() < end:
            async with lock:
                count += 1
        return count

    async def run(seconds: float) -> float:
        began = time.perf_counter()
        counts = await asyncio.gather(*(task(lock, began + seconds) for lock in locks))
        return sum(counts) / (time.perf_counter() - began)

    await run(WARM_UP_SECONDS)
    return await run(seconds)


async def contended(subject: str, url: str, seconds: float) -> list[list[float]]:
    """When each turn of 8 tasks was asked for, granted and ended. It starts at a line on stdin."""
    named = async_locks(subject, url)

    async def task(name: str, end: float) -> list[list[float]]:
        lock, turns = named(name), []
        while (asked := time.monotonic()) < end:
            async with lock:
                granted = time.monotonic()
                await asyncio.sleep(HOLD_SECONDS)
                turns.append([asked, granted, time.monotonic()])
        return turns

    warm = time.monotonic() + WARM_UP_SECONDS
    await asyncio.gather(*(task(f"warm-{number}", warm) for number in range(8)))
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.readline)
    end = time.monotonic() + seconds
    tasks = await asyncio.gather(*(task("contended", end) for _ in range(8)))
    return [turn for turns in tasks for turn in turns]


async def requests(subject: str, url: str, seconds: float, overload: bool) -> float:
    """Requests served a second by 8 permits: in a closed loop, or under five times as many arrivals."""
    keyed = subject == "keys"
    client = penstock_client.Client(url)
    spec = {"maxLocks": 8, "maxTotal": 8} if keyed else {"maxLocks": 8}
    await client.declare_lock_async("requests", spec)
    locks = [
        client.lock(
            "requests",
            key=f"tenant-{number}" if keyed else None,
            timeout=REQUEST_TIMEOUT_SECONDS if overload else 600,
        )
        for number in range(KEYS)
    ]
    began = time.monotonic()
    # The queue grows by four fifths of the arrivals, so waits first reach the timeout after 1.25 timeouts.
    start = began + (1.5 * REQUEST_TIMEOUT_SECONDS if overload else 1)
    end, served = start + seconds, 0

    async def request(number: int) -> None:
        nonlocal served
        with contextlib.suppress(penstock_client.WaitTimeout):
            async with locks[number % KEYS]:
                await asyncio.sleep(REQUEST_HOLD_SECONDS)
            served += start <= time.monotonic() < end

    async def closed_loop(number: int) -> None:
        while True:
            await request(number)

    tasks = [asyncio.create_task(closed_loop(n)) for n in range(0 if overload else 60)]
    while (now := time.monotonic()) < end:
        # A late loop catches up, so arrivals do not depend on how requests fare.
        while overload and len(tasks) < (now - began) * ARRIVALS_PER_SECOND:
            tasks.append(asyncio.create_task(request(len(tasks))))
        # The closed loop wakes as often, so that its holds oversleep no more.
        await asyncio.sleep(1 / ARRIVALS_PER_SECOND)
    for task in tasks:
        if task.done():
            task.result()
    return served / seconds


if __name__ == "__main__":
    work, subject, url, seconds = sys.argv[1:]
    # The process's end closes the connections, which asyncio would complain of.
    logging.getLogger("asyncio").disabled = True
    warnings.simplefilter("ignore", ResourceWarning)
    result: object
    if work == "one-task":
        result = one_task(subject, url, float(seconds))
    elif work == "many-tasks":
        result = asyncio.run(many_tasks(subject, url, float(seconds)))
    elif work in ("closed-loop", "overload"):
        measuring = requests(subject, url, float(seconds), work == "overload")
        print(asyncio.new_event_loop().run_until_complete(measuring), flush=True)
        # Thousands still wait, and an orderly end would cancel them one by one.
        os._exit(0)
    else:
        result = asyncio.run(contended(subject, url, float(seconds)))
    print(json.dumps(result))

import asyncio
import collections
import ctypes
import os
import random
import sys
import time

import pytest
from support import most_at_once, until_async, usage

from penstock_client import Client, PermitLost, WaitTimeout, current_permit


async def test_tasks_that_share_a_handle_keep_its_limit(client):
    lock = client.lock("database", max_locks=3)

    async def work():
        async with lock as permit:
            start = time.monotonic()
            await asyncio.sleep(0.01)
            assert permit.is_valid and current_permit() is permit
            return start, time.monotonic()

    assert most_at_once(await asyncio.gather(*(work() for _ in range(60)))) == 3
    assert (await lock.status_async()).held == 0


async def test_a_decorated_coroutine_holds_while_it_runs(client):
    lock = client.lock("tenants", max_locks=1, key_from="tenant")

    @lock
    async def export(table, tenant="acme"):
        await asyncio.sleep(0)
        return (await lock.status_async()).holders[0].key

    assert [await export("t"), await export("t", 7)] == ["acme", "7"]


async def test_try_and_timeout(lock):
    async with await lock.try_acquire_async():
        assert await lock.try_acquire_async() is None
        with pytest.raises(WaitTimeout):
            await lock.acquire_async(0.05)
    assert usage(lock) == (0, 0)


async def test_a_loss_cancels_the_body_and_raises_permit_lost(lock):
    with pytest.raises(PermitLost, match="revoked"):
        async with lock as permit:
            revoking = asyncio.create_task(lock.revoke_async(permit.token))
            await asyncio.sleep(60)
    assert await revoking
    if sys.version_info >= (3, 11):
        assert asyncio.current_task().cancelling() == 0


async def test_a_body_that_swallows_the_cancellation_still_fails(lock):
    with pytest.raises(PermitLost):
        async with lock as permit:
            with pytest.raises(asyncio.CancelledError):
                await lock.revoke_async(permit.token)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="3.10 does not count cancels")
async def test_a_cancellation_beside_a_loss_stays_a_cancellation(lock):
    async def work():
        async with lock as permit:
            try:
                await lock.revoke_async(permit.token)
            except asyncio.CancelledError:
                asyncio.current_task().cancel()
                await asyncio.sleep(60)

    with pytest.raises(asyncio.CancelledError):
        await asyncio.create_task(work())


async def test_a_grant_that_is_lost_before_the_task_wakes_never_runs_the_body(lock):
    async def work():
        async with lock:
            raise AssertionError

    with lock:
        waiter = asyncio.create_task(work())
        await until_async(lambda: usage(lock) == (1, 1))
    lock.revoke(lock.status().holders[0].token)
    with pytest.raises(PermitLost):
        await waiter


async def test_cancelling_a_release_does_not_stop_it(lock):
    permit = await lock.acquire_async()
    releasing = asyncio.create_task(permit.release_async())
    await asyncio.sleep(0)
    releasing.cancel()
    await until_async(lambda: usage(lock) == (0, 0))


async def test_ten_thousand_cancellations_around_the_grant_leave_nothing(client):
    outcomes = collections.Counter()
    # Kept, so that the garbage collector cannot be what releases.
    errors = []

    async def lane(lock, dice):
        async def enter():
            try:
                async with lock:
                    stage[0] = "holding"
                    await asyncio.Event().wait()
            except asyncio.CancelledError as error:
                errors.append(error)

        for _ in range(500):
            stage = ["waiting"]
            # A permit left over from the round before would be renewed for ever.
            holder = await lock.acquire_async(30)
            waiter = asyncio.create_task(enter())
            await asyncio.sleep(0)
            releasing = asyncio.create_task(holder.release_async())
            if dice.random() < 0.7:
                await releasing
            for _ in range(dice.randrange(3)):
                await asyncio.sleep(0)
            waiter.cancel()
            await asyncio.gather(waiter, releasing)
            outcomes[stage[0]] += 1

    locks = [client.lock(f"lock-{number}", max_locks=1) for number in range(20)]
    await asyncio.gather(*(lane(x, random.Random(x.name)) for x in locks))
    assert len(errors) == 10_000
    assert min(outcomes["waiting"], outcomes["holding"]) > 500, outcomes
    await client.flush_async()
    assert [usage(lock) for lock in locks] == [(0, 0)] * 20


async def test_a_cancellation_after_the_grant_but_before_the_task_wakes_releases(lock):
    with lock:
        waiter = asyncio.create_task(lock.acquire_async())
        await until_async(lambda: usage(lock) == (1, 1))
    assert usage(lock) == (1, 0)
    waiter.cancel()
    await until_async(lambda: usage(lock) == (0, 0), 10)
    assert waiter.cancelled()


@pytest.mark.parametrize(
    "stall",
    [time.sleep, ctypes.PyDLL(None).sleep],
    ids=["the loop is blocked", "the GIL is held"],
)
async def test_a_permit_and_a_place_last_three_leases_while(client, stall):
    lock = client.lock("database", max_locks=1, lease=2)
    async with lock as permit:
        waiter = asyncio.create_task(lock.acquire_async())
        await until_async(lambda: usage(lock) == (1, 1))
        since = lock.status().waiters[0].since_ms
        began = time.monotonic()
        stall(6)
        assert time.monotonic() - began >= 6
        status = lock.status()
        assert (status.holders[0].token, status.waiters[0].since_ms) == (
            permit.token,
            since,
        )
    await (await waiter).release_async()


def test_one_client_serves_many_loops_and_closed_ones_leave_no_descriptor():
    lock = Client.memory().lock("database", max_locks=1)

    async def work():
        async with lock:
            pass

    asyncio.run(work())
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(50):
        asyncio.run(work())
    assert len(os.listdir("/proc/self/fd")) <= before

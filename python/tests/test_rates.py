import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import until
from support import usage

from penstock_client import InvalidArgument, PermitLost, WaitTimeout

# So slow that nothing comes back during a test.
TOKENS = {"name": "tokens", "limit": 1000, "periodSeconds": 86400, "burst": 1000}


@pytest.fixture
def llm(client):
    client.declare_lock("llm", {"maxLocks": 10, "rates": [TOKENS]})
    return lambda tokens: client.lock("llm", cost={"tokens": tokens})


def fits(lock):
    if permit := lock.try_acquire():
        permit.release()
    return permit is not None


def test_a_cost_is_spent_at_the_grant(llm):
    assert [fits(llm(700)), fits(llm(700)), fits(llm(200))] == [True, False, True]


def test_settling_refunds_the_difference_once(llm):
    with llm(700) as permit:
        permit.settle("tokens", 200)
        permit.settle("tokens", 200)
    assert [fits(llm(700)), fits(llm(700))] == [True, False]
    with pytest.raises(PermitLost, match="released"):
        permit.settle("tokens", 0)


async def test_settling_charges_one_of_several_locks(client, llm):
    async with client.all_of(client.lock("other", max_locks=1), llm(100)) as permit:
        await permit.settle_async("tokens", 900, lock="llm")
        with pytest.raises(InvalidArgument, match="holds no lock"):
            await permit.settle_async("tokens", 900, lock="lmm")
    assert not fits(llm(500))


def test_a_cost_comes_from_the_arguments(client, llm):
    lock = client.lock("llm", cost=lambda prompt: {"tokens": len(prompt)})
    lock(lambda prompt: None)("x" * 900)
    assert not fits(llm(500))
    with pytest.raises(InvalidArgument, match="as a decorator"):
        lock.acquire()


@pytest.mark.parametrize(
    "cost", [{"tokens": 1001}, {"tokns": 1}, {"tokens": -1}, {"tokens": 0.5}, 100]
)
def test_a_cost_that_can_never_be_granted_is_refused(client, llm, cost):
    with pytest.raises(InvalidArgument):
        client.lock("llm", cost=cost).acquire(5)


@pytest.mark.parametrize("amount", [-1, 10**10, 10**30])
def test_a_cost_out_of_range_is_told_the_range(llm, amount):
    with pytest.raises(InvalidArgument, match="from 0 to 1000000000"):
        llm(amount).acquire(5)


def test_a_back_off_keeps_waiters_until_it_is_cleared(lock):
    lock.back_off(600)
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(lambda: lock.acquire(60).release())
        until(lambda: usage(lock) == (0, 1))
        status = lock.status()
        lock.clear_back_off()
        waiter.result()
    assert status.waiting_for == "back-off"
    assert 500_000 < status.back_off_ms <= 600_000


def test_a_status_and_a_timeout_give_the_verdict_of_a_key(client):
    lock = client.lock("api", max_locks=1, key="acme")
    lock.back_off(600)
    (back_off,) = lock.status().key_back_offs
    assert back_off.key == "acme" and 500_000 < back_off.left_ms <= 600_000
    with pytest.raises(WaitTimeout, match=r": its key is in a back-off for .* more$"):
        lock.acquire(0.2)
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(lambda: lock.acquire(60).release())
        until(lambda: usage(lock) == (0, 1))
        status = lock.status()
        lock.clear_back_off()
        waiter.result()
    for verdict in (status.verdict, status.waiters[0]):
        assert (verdict.waiting_for, verdict.blocked_key) == ("back-off", "acme")
        assert verdict.left_ms > 500_000 and "back-off" in verdict.reason


async def test_a_back_off_is_for_its_key_and_ends_by_itself(client):
    paused, other = (client.lock("api", max_locks=1, key=key) for key in "ab")
    await paused.back_off_async(600)
    assert [fits(paused), fits(other)] == [False, True]
    await paused.clear_back_off_async()
    began = time.monotonic()
    await paused.back_off_async(0.3)
    async with paused:
        assert time.monotonic() - began >= 0.29


def test_a_status_says_when_the_burst_is_in_the_way(client):
    rate = {"name": "tokens", "limit": 6000, "periodSeconds": 3600, "burst": 1000}
    client.declare_lock("llm", {"rates": [rate]})
    lock = client.lock("llm", cost={"tokens": 1000}, timeout=60)
    with ThreadPoolExecutor() as pool, lock as permit:
        waiters = [pool.submit(lambda: lock.acquire().release()) for _ in range(2)]
        until(lambda: usage(lock) == (1, 2) and lock.status().holders[0].held_ms > 2000)
        before = lock.status()
        # What has drained since the grant cannot be refunded.
        permit.settle("tokens", 0)
        after = lock.status()
        client.declare_lock("llm", {"rates": [{**rate, "burst": 6000}]})
        for waiter in waiters:
            waiter.result()
    assert (before.burst_too_small, after.burst_too_small) == (False, True)

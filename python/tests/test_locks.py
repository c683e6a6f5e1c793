import contextlib
import math
import os
import queue
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from types import SimpleNamespace

import pytest
from servers import until
from support import most_at_once, usage

from penstock_client import (
    Client,
    InvalidArgument,
    Overweight,
    PermitLost,
    WaitTimeout,
    current_permit,
)


def test_threads_that_share_a_handle_keep_its_limit(client):
    lock = client.lock("database", max_locks=3)

    def work(_):
        with lock as permit:
            start = time.monotonic()
            time.sleep(0.01)
            assert permit.is_valid and current_permit() is permit
            return start, time.monotonic()

    with ThreadPoolExecutor(40) as pool:
        assert most_at_once(list(pool.map(work, range(120)))) == 3
    assert usage(lock) == (0, 0)


def test_many_waiting_threads_take_few_descriptors(lock):
    with ThreadPoolExecutor(100) as pool:
        with lock:
            before = len(os.listdir("/proc/self/fd"))
            waits = [pool.submit(lambda: lock.acquire().release()) for _ in range(100)]
            until(lambda: usage(lock) == (1, 100))
            assert len(os.listdir("/proc/self/fd")) - before <= 34
        for wait in waits:
            wait.result()


def test_tokens_rise(lock):
    with lock as first:
        pass
    with lock as second:
        assert second.token > first.token > 0


def test_an_exception_releases_and_passes_through(lock):
    with pytest.raises(KeyError), lock as permit:
        raise KeyError
    assert not permit.is_valid and usage(lock) == (0, 0)


def test_try_does_not_queue(lock):
    with lock.try_acquire():
        assert lock.try_acquire() is None
        assert usage(lock) == (1, 0)
    assert usage(lock) == (0, 0)


def test_a_timeout_is_transient_and_leaves_the_queue(lock):
    with lock:
        with pytest.raises(WaitTimeout, match="database") as raised:
            lock.acquire(timedelta(milliseconds=50))
        assert raised.value.transient and isinstance(raised.value, TimeoutError)
        assert usage(lock) == (1, 0)
    lock.acquire(math.inf).release()


def test_each_key_has_its_own_limit(client):
    def under(key):
        return client.lock("tenants", max_locks=1, key=key)

    tenant = uuid.uuid4()
    with under(7), under(tenant), under("ünï\ncode"):
        assert under("7").try_acquire() is None
        assert under(str(tenant)).try_acquire() is None
        assert usage(under("any")) == (3, 0)


def test_weights_count_and_one_that_cannot_fit_is_permanent(client):
    with client.lock("database", max_locks=3, weight=2):
        assert client.lock("database", max_locks=3, weight=2).try_acquire() is None
    with pytest.raises(Overweight) as raised:
        client.lock("database", max_locks=3, weight=4).acquire()
    assert not raised.value.transient


def test_priority_goes_first_and_status_shows_the_queue(client, lock):
    order = []

    def wait(priority):
        with client.lock("database", max_locks=1, priority=priority, note="report"):
            order.append(priority)

    with ThreadPoolExecutor() as pool, lock as permit:
        for count, priority in enumerate([0, -1, 9], 1):
            pool.submit(wait, priority)
            until(lambda count=count: usage(lock) == (1, count))
        status = lock.status()
    assert order == [waiter.priority for waiter in status.waiters] == [9, 0, -1]
    assert (status.max_locks, status.available) == (1, False)
    assert (status.holders[0].token, status.waiters[0].note) == (permit.token, "report")


def test_several_at_once_cannot_deadlock(client):
    a, b = client.lock("a", max_locks=1), client.lock("b", max_locks=1)

    def work(locks):
        with client.all_of(*locks, timeout=30) as permit:
            assert permit.tokens == tuple(x.status().holders[0].token for x in locks)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, [(a, b), (b, a)] * 20))


def test_several_at_once_takes_all_or_none(client):
    a, b = client.lock("a", max_locks=1), client.lock("b", max_locks=1)
    with b:
        assert client.all_of(a, b).try_acquire() is None
        assert usage(a) == (0, 0)
    with pytest.raises(InvalidArgument, match="one client"):
        client.all_of(a, Client.memory().lock("b")).acquire()


def test_a_loss_shows_in_check_the_callback_and_the_end_of_the_block(lock):
    told = queue.Queue()
    with pytest.raises(PermitLost, match="revoked"), lock as permit:
        permit.on_lost(told.put)
        permit.check()
        assert lock.revoke(permit.token)
        assert "revoked" in str(told.get(timeout=30))
        assert not permit.is_valid
        with pytest.raises(PermitLost):
            permit.check()
    assert usage(lock) == (0, 0)


def test_a_loss_does_not_hide_the_blocks_own_error(lock):
    with pytest.raises(KeyError), lock as permit:
        lock.revoke(permit.token)
        raise KeyError


def test_a_release_is_no_loss(client):
    told = queue.Queue()
    with client.lock(
        "database", max_locks=1, on_lost=lambda _: told.put("released")
    ) as permit:
        permit.release()
        permit.release()
    lock = client.lock("database", max_locks=1, on_lost=lambda _: told.put("revoked"))
    with pytest.raises(PermitLost), lock as permit:
        lock.revoke(permit.token)
    assert told.get(timeout=30) == "revoked" and told.empty()


def test_a_forgotten_permit_is_released_with_a_warning(lock):
    with pytest.warns(RuntimeWarning, match="nothing refers to it"):
        lock.acquire()
    until(lambda: usage(lock) == (0, 0))


def test_each_block_releases_its_own_permit_whichever_thread_ends_it(client):
    lock = client.lock("database", max_locks=2)

    def dependency():
        with lock as permit:
            yield permit

    first, second = dependency(), dependency()
    permits = next(first), next(second)
    thread = threading.Thread(target=lambda: next(first, None))
    thread.start()
    thread.join()
    assert [permit.is_valid for permit in permits] == [False, True]
    second.close()
    assert usage(lock) == (0, 0)


def test_an_exit_stack_releases_in_order(client):
    lock = client.lock("database", max_locks=2)
    with contextlib.ExitStack() as outer:
        first = outer.enter_context(lock)
        with contextlib.ExitStack() as inner:
            second = inner.enter_context(lock)
        assert (first.is_valid, second.is_valid) == (True, False)
    assert usage(lock) == (0, 0)


def test_a_decorated_function_keeps_its_name_and_holds_for_each_call(lock):
    @lock
    def migrate(step):
        """Migrates."""
        return step, usage(lock), current_permit("database").token > 0

    assert (migrate.__name__, migrate.__doc__) == ("migrate", "Migrates.")
    assert migrate(1) == (1, (1, 0), True)
    assert usage(lock) == (0, 0)
    with pytest.raises(InvalidArgument, match="does not run under a permit"):
        current_permit()


@pytest.mark.parametrize(
    "terms",
    [{"key_from": "order.customer.id"}, {"key": lambda order: order["customer"].id}],
)
def test_a_key_comes_from_the_arguments(client, terms):
    lock = client.lock("tenants", max_locks=1, **terms)

    @lock
    def ship(order):
        return lock.status().holders[0].key

    assert ship({"customer": SimpleNamespace(id=42)}) == "42"
    assert ship(order={"customer": SimpleNamespace(id="acme")}) == "acme"
    with pytest.raises(InvalidArgument, match="not NoneType"):
        ship({"customer": SimpleNamespace(id=None)})
    with pytest.raises(InvalidArgument, match="as a decorator"), lock:
        pass


def test_a_misspelled_key_from_is_refused(client):
    with pytest.raises(InvalidArgument, match="which has: tenant"):
        client.lock("tenants", key_from="tennant")(lambda tenant: None)
    with pytest.raises(InvalidArgument, match="dict has no 'id'"):
        client.lock("tenants", key_from="tenant.id")(lambda tenant: None)({})


def test_a_body_that_would_run_after_the_release_is_refused(lock):
    def rows():
        yield

    async def pages():
        yield

    async def fetch():
        raise AssertionError

    for generator in (rows, pages, contextlib.contextmanager(rows)):
        with pytest.raises(InvalidArgument, match="generator"):
            lock(generator)
    with pytest.raises(InvalidArgument, match="after the release"):
        lock(lambda: fetch())()

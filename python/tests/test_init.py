"""A Redis that is new, has restarted, or is unfit."""

import pytest
from servers import redis_server, until

from penstock_client import Client, HeldBack, Rejected, Unavailable


async def test_an_empty_redis_holds_grants_back_until_init():
    with redis_server(init=False) as server:
        client = Client(server.url, lease=600)
        lock = client.lock("database", max_locks=1)
        with pytest.raises(HeldBack, match="penstock init"):
            lock.try_acquire()
        for status in (lock.status(), client.tracker("http").status()):
            assert status.recovering and status.found_empty
            assert 500_000 < status.held_back_ms <= 601_000

        assert await client.init_async() is True
        assert client.init() is False
        lock.acquire(0).release()
        status = lock.status()
        assert (status.found_empty, status.held_back_ms) == (False, None)


def test_after_a_restart_a_try_is_held_back_and_init_is_refused():
    with redis_server() as first:
        client = Client(first.url, lease=600)
        lock = client.lock("database", max_locks=1)
        with lock:
            assert lock.try_acquire() is None

    def is_recovering():
        try:
            return lock.status().recovering
        except Unavailable:
            return False

    with redis_server(port=first.port, init=False):
        until(is_recovering)
        with pytest.raises(Unavailable, match="not new"):
            client.init()
        for attempt in (lock.try_acquire, lambda: lock.acquire(0.05)):
            with pytest.raises(HeldBack, match="held back"):
                attempt()


def test_a_redis_that_may_evict_permits_is_refused():
    evicting = ("--maxmemory", "64mb", "--maxmemory-policy", "allkeys-lru")
    with (
        redis_server(*evicting, init=False) as server,
        pytest.raises(Rejected, match="noeviction"),
    ):
        Client(server.url).ping()

"""No slip lets work past a limit: misspelt names, stray keys, and limits that disagree."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import until
from support import python, usage

from penstock_client import Client, InvalidArgument


@pytest.fixture
def declared(client):
    client.declare_lock("database", {"maxLocks": 1})


async def test_a_misspelt_name_is_refused_with_the_nearest(client, declared):
    misspelt, meant = client.lock("databse"), "did you mean lock .*/database"
    for attempt in (
        misspelt.try_acquire,
        misspelt(lambda: pytest.fail("it ran")),
        client.all_of(client.lock("database"), misspelt).acquire,
    ):
        with pytest.raises(InvalidArgument, match=meant):
            attempt()
    with pytest.raises(InvalidArgument, match=meant):
        await misspelt.acquire_async()
    assert client.lock("database").status().available


@pytest.mark.parametrize("make", [Client, Client.memory])
def test_an_undeclared_lock_has_no_limit_unless_one_is_given(client, make):
    lock = make().lock("unheard-of")
    with pytest.raises(InvalidArgument, match="max_locks"):
        lock.acquire()
    status = lock.status()
    assert (status.max_locks, status.available) == (0, False)


def test_a_key_on_a_lock_with_one_limit_is_refused(client, declared):
    keyed = client.lock("database", key="x")
    for attempt in (keyed.try_acquire, lambda: keyed.back_off(1)):
        with pytest.raises(InvalidArgument, match="perKey"):
            attempt()


@pytest.mark.parametrize("more", [{"perKey": True}, {"maxTotal": 2}])
def test_a_declaration_can_give_each_key_the_limit(client, more):
    client.declare_lock("database", {"maxLocks": 1, **more})
    acme, globex = (client.lock("database", key=key, timeout=0) for key in "ag")
    with acme, globex:
        assert acme.try_acquire() is None
        assert more.items() <= acme.status().spec.items()


def test_the_lowest_limit_that_callers_bring_applies(client, lock):
    lax = Client().lock("database", max_locks=5)
    with ThreadPoolExecutor() as pool, lock:
        waiter = pool.submit(lambda: lax.acquire(60).release())
        until(lambda: usage(lock) == (1, 1))
        status = lax.status()
    waiter.result()
    assert (status.max_locks, list(status.disputed_limits)) == (1, [1, 5])
    assert status.waiters[0].max_locks == 5
    with lax, lax:
        assert usage(lax) == (2, 0)


@pytest.mark.parametrize("by_variable", [False, True])
def test_require_declared_refuses_what_is_not(declared, monkeypatch, by_variable):
    if by_variable:
        monkeypatch.setenv("PENSTOCK_REQUIRE_DECLARED", "true")
    strict = Client() if by_variable else Client(require_declared=True)
    with pytest.raises(InvalidArgument, match="/database"):
        strict.lock("databse", max_locks=1).try_acquire()
    with pytest.raises(InvalidArgument, match="not declared"):
        strict.tracker("http").is_blocked()
    strict.lock("database").acquire(0).release()
    Client(require_declared=False).lock("other", max_locks=1).acquire(0).release()


def test_draining_a_locks_name_is_logged(client, declared, caplog):
    with client.tracker("database").drain():
        until(lambda: "a lock has its name" in caplog.text)
    (record,) = (each for each in caplog.records if "has its name" in each.message)
    assert (record.name, record.levelname) == ("penstock_client", "WARNING")


def test_a_script_that_ends_at_once_warns_and_a_fork_repeats_nothing(client, declared):
    client.declare_lock("archive", {})
    source = """
        import os
        import penstock_client

        client = penstock_client.Client()
        client.tracker("database").drain().acquire().release()
        if os.fork():
            assert os.wait()[1] == 0
        else:
            client.tracker("archive").drain().acquire().release()
    """
    said = subprocess.run(
        python(source), capture_output=True, text=True, timeout=120, check=True
    ).stderr
    assert (said.count("/database"), said.count("/archive")) == (1, 1)

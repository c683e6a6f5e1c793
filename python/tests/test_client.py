import asyncio
import gc
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from importlib import metadata, resources
from types import SimpleNamespace
from typing import get_type_hints

import pytest
from servers import free_port, redis_server, until
from support import python, run, usage

import penstock_client
from penstock_client import (
    Client,
    InvalidArgument,
    PermitLost,
    Rejected,
    TransientError,
    Unavailable,
)


def test_no_redis_is_an_error_and_not_a_limit_in_memory():
    with pytest.raises(InvalidArgument, match="PENSTOCK_REDIS_URL"):
        Client()


def test_memory_clients_limit_their_own_users_only():
    client = Client.memory()
    with client.lock("database", max_locks=1):
        assert client.lock("database", max_locks=1).try_acquire() is None
        Client.memory().lock("database", max_locks=1).acquire(0).release()


def test_the_memory_url_limits_the_clients_of_one_process_together(monkeypatch):
    monkeypatch.setenv("PENSTOCK_REDIS_URL", "memory://")
    named, from_variable = Client("memory://"), Client()
    assert named.init() is False
    named.declare_lock("database", {"maxLocks": 1})
    elsewhere = """
        import penstock_client
        with penstock_client.Client().lock("database", max_locks=1, timeout=0):
            print("in")
    """
    with named.lock("database"):
        assert from_variable.lock("database").try_acquire() is None
        assert run(python(elsewhere)) == "in\n"


def test_arguments_win_over_variables(client, lock, redis):
    other = Client(redis.url, namespace="elsewhere", instance="web-1")
    assert client.namespace == os.environ["PENSTOCK_NAMESPACE"]
    with lock, other.lock("database", max_locks=1, timeout=0):
        status = other.lock("database").status()
    assert (status.namespace, status.holders[0].instance) == ("elsewhere", "web-1")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"max_locks": 0}, "from 1 to 100000"),
        ({"max_locks": 10**30}, "from 1 to 100000"),
        ({"max_locks": 2.5}, "whole number"),
        ({"max_locks": True}, "whole number"),
        ({"weight": -1}, "the weight"),
        ({"priority": 2**31}, "the priority"),
        ({"timeout": -1}, "the timeout"),
        ({"timeout": float("nan")}, "the timeout"),
        ({"timeout": "30s"}, "seconds or a timedelta"),
        ({"timeout": None}, "seconds or a timedelta"),
        ({"lease": timedelta(milliseconds=10)}, "from 1 second to 1 hour"),
        ({"lease": float("inf")}, "from 1 second to 1 hour"),
        ({"cost": {"no such name!": 1}}, "rate"),
        ({"cost": {"tokens": 10**12}}, "1000000000"),
        ({"on_lost": "abort"}, "must be a function"),
        ({"on_lost": asyncio.sleep}, "async def"),
        ({"key": ""}, "1 to 512 bytes"),
        ({"key": object()}, "a str, an int or a UUID"),
        ({"key": "a", "key_from": "b"}, "not both"),
    ],
)
def test_bad_terms_are_refused_at_once(terms, message):
    with pytest.raises(InvalidArgument, match=message):
        Client.memory().lock("database", **terms)


def test_slips_in_the_form_of_a_call_say_the_right_one():
    client = Client.memory()
    with pytest.raises(InvalidArgument, match="give a name"):
        client.lock(lambda: None)
    with pytest.raises(InvalidArgument, match="as in all_of"):
        client.all_of("a", "b")
    with pytest.raises(InvalidArgument, match="put @staticmethod above"):
        client.lock("a")(staticmethod(print))
    with pytest.raises(InvalidArgument, match="from 1 to 100000, not 0$"):
        client.declare_lock("a", {"maxTotal": 0})


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("LOCK_RETRY_INTERVAL_SECONDS", "soon")
    with pytest.raises(InvalidArgument, match="LOCK_RETRY_INTERVAL_SECONDS"):
        Client.memory()


def test_a_declaration_wins_and_a_bad_one_is_refused(client, lock):
    client.declare_lock("database", {"maxLocks": 2})
    with lock, lock:
        assert lock.status().spec["maxLocks"] == 2
    client.declare_tracker("http", {"blocked": True})
    assert client.tracker("http").is_blocked()
    with pytest.raises(InvalidArgument, match="max_locks"):
        client.declare_lock("database", {"max_locks": 2})
    with pytest.raises(InvalidArgument, match="plain values"):
        client.declare_lock("database", {"leaseSeconds": timedelta(seconds=5)})


def assert_typed(record):
    declared = get_type_hints(type(record))
    assert set(vars(record)) <= set(declared), type(record)
    for name in declared:
        if isinstance(value := getattr(record, name), list):
            for item in value:
                if not isinstance(item, int):
                    assert_typed(item)
        elif isinstance(value, SimpleNamespace):
            assert_typed(value)


def test_a_status_has_the_fields_that_its_type_names(client, tracker):
    lock = client.lock("database", max_locks=1, key="acme")
    for status in (lock.status(), tracker.status()):
        assert_typed(status)
    with ThreadPoolExecutor() as pool, lock, tracker.increment():
        lock.back_off(0.5)
        pool.submit(lambda: lock.acquire().release())
        pool.submit(lambda: tracker.drain().acquire().release())
        until(lambda: usage(lock) == (1, 1) and tracker.status().gate_closed)
        for status in (lock.status(), tracker.status()):
            assert_typed(status)


def test_a_failed_connection_is_transient_and_is_tried_again():
    port = free_port()
    client = Client(f"redis://127.0.0.1:{port}")
    with pytest.raises(Unavailable) as raised:
        client.lock("database").try_acquire()
    assert raised.value.transient and isinstance(raised.value, TransientError)
    with redis_server(port=port, init=False):
        client.ping()


def test_a_url_with_a_password_in_the_wrong_place_is_refused_and_not_shown():
    url, client = "redis://:hunter2@127.0.0.1", Client.memory()
    terms = ("key", "max_locks", "weight", "priority", "timeout", "lease", "cost")
    for mistake in (
        lambda: client.lock(url),
        lambda: client.tracker(url),
        lambda: Client.memory(namespace=url),
        *(lambda term=term: client.lock("db", **{term: url}) for term in terms),
    ):
        with pytest.raises(InvalidArgument) as raised:
            mistake()
        assert "hunter2" not in str(raised.value)


def test_a_wrong_password_is_permanent_and_is_not_shown():
    with redis_server("--requirepass", "right", init=False) as server:
        client = Client(f"redis://:hunter2@{server.address}")
        with pytest.raises(Rejected) as raised:
            client.ping()
    assert not raised.value.transient
    assert "hunter2" not in f"{raised.value} {client!r}"


def test_a_frozen_redis_loses_the_permit_and_is_logged(caplog):
    with redis_server() as server:
        client, lost = Client(server.url, lease=1), threading.Event()
        lock = client.lock("database", max_locks=1, on_lost=lambda error: lost.set())
        with pytest.raises(PermitLost, match="could not be renewed"), lock:
            server.process.send_signal(signal.SIGSTOP)
            assert lost.wait(30)
    until(lambda: "a release was not confirmed" in caplog.text)


def test_errors_survive_pickling_and_permits_refuse_it(lock):
    error = pickle.loads(pickle.dumps(PermitLost("revoked")))
    assert (type(error), str(error), error.kind) == (PermitLost, "revoked", "lost")
    with lock as permit, pytest.raises(TypeError, match="token"):
        pickle.dumps(permit)


def test_a_permit_outlives_its_client(lock):
    permit = Client(lease=1).lock("database", max_locks=1).acquire()
    gc.collect()
    assert permit.is_valid and usage(lock) == (1, 0)
    permit.release()
    assert usage(lock) == (0, 0)


def test_dropped_clients_close_their_connections(client):
    client.ping()
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(30):
        Client().ping()
    until(lambda: len(os.listdir("/proc/self/fd")) <= before)


def test_importing_starts_nothing_and_loads_nothing_heavy():
    source = """
        import logging, os, sys
        before = set(sys.modules)  # In Python 3.14, logging itself loads inspect.
        import penstock_client
        penstock_client.Client("redis://127.0.0.1:1").lock("database")
        print(len(os.listdir("/proc/self/task")), *set(sys.modules) - before)
    """
    threads, *modules = run(python(source)).split()
    assert threads == "1"
    assert not {"asyncio", "httpx", "inspect", "temporalio"} & set(modules)


def test_the_wheel_is_typed_and_for_the_stable_abi():
    package = metadata.distribution("penstock-client")
    assert "Tag: cp310-abi3-" in package.read_text("WHEEL")
    assert package.version == penstock_client.__version__
    assert resources.files(penstock_client).joinpath("py.typed").is_file()
    assert penstock_client.__file__.startswith(sys.prefix)

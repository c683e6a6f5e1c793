"""Forks, signals, greenlets and exits, each in an interpreter of its own."""

import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import until
from support import most_at_once, python, run, usage


@pytest.fixture(autouse=True)
def forking_with_threads_is_meant(monkeypatch):
    monkeypatch.setenv("PYTHONWARNINGS", "ignore::DeprecationWarning")


def test_a_forked_child_starts_afresh_and_never_releases_its_parents_permit(client):
    source = """
        import asyncio, os, sys
        import penstock_client

        client = penstock_client.Client()
        lock = client.lock("database", max_locks=1)
        with lock as permit:
            permit.on_lost(print)
            if os.fork() == 0:
                assert not permit.is_valid
                assert lock.try_acquire() is None
                assert asyncio.run(lock.try_acquire_async()) is None
                permit.release()
                kept = client.lock("other", max_locks=1).acquire()
                sys.exit()
            assert os.wait()[1] == 0
            assert [holder.token for holder in lock.status().holders] == [permit.token]
            assert client.lock("other").status().held == 0
    """
    assert run(python(source)) == ""


def test_a_forked_child_does_not_renew_its_dead_parents_permit(lock):
    source = """
        import os, signal
        import penstock_client

        lock = penstock_client.Client(lease=1).lock("database", max_locks=1)
        permit = lock.acquire()
        if os.fork():
            os.kill(os.getpid(), signal.SIGKILL)
        with lock.acquire(30) as own:
            print(own.token > permit.token)
    """
    done = subprocess.run(python(source), capture_output=True, text=True, check=False)
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_forks_in_the_midst_of_traffic_never_hang(client):
    source = """
        import os, signal, threading
        import penstock_client

        client = penstock_client.Client()
        def traffic():
            while True:
                with client.lock("busy", max_locks=1):
                    pass
        for _ in range(2):
            threading.Thread(target=traffic, daemon=True).start()
        for _ in range(50):
            if os.fork() == 0:
                signal.alarm(30)
                with client.lock("busy", max_locks=1), client.tracker("work").increment():
                    pass
                os._exit(0)
            assert os.wait()[1] == 0
            assert not client.tracker("work").is_blocked()
    """
    run(python(source))


def test_no_wait_imports_a_module_that_a_fork_could_find_locked(client):
    source = """
        import sys
        import penstock_client

        client, before = penstock_client.Client(), set(sys.modules)
        client.declare_lock("database", {"perKey": True})
        with client.lock("database", key=7), client.tracker("http").increment():
            client.lock("database").status()
        print(*set(sys.modules) - before)
    """
    assert run(python(source)) == "\n"


@pytest.mark.parametrize("imported_first", [False, True])
def test_greenlets_wait_without_blocking_each_other(client, imported_first):
    source = f"""
        if {imported_first}:
            import penstock_client
            penstock_client.Client().ping()
        from gevent import monkey
        monkey.patch_all()
        import json, time
        import gevent, gevent.event, penstock_client

        lock = penstock_client.Client().lock("database", max_locks=2, timeout=30)
        def work():
            with lock as permit:
                start = time.monotonic()
                gevent.sleep(0.005)
                assert penstock_client.current_permit() is permit
                return start, time.monotonic()
        greenlets = [gevent.spawn(work) for _ in range(100)]
        print(json.dumps([greenlet.get() for greenlet in greenlets]))

        with lock, lock:
            killed = gevent.spawn(work)
            while not lock.status().waiting:
                pass
            killed.kill()
            with gevent.Timeout(0.05, False):
                work()
            assert lock.status().waiting == 0

        permit, lost = lock.acquire(), gevent.event.Event()
        permit.on_lost(lambda error: (permit.release(), lost.set()))
        lock.revoke(permit.token)
        assert lost.wait(30)
    """
    assert most_at_once(json.loads(run(python(source)))) == 2


def test_a_burst_of_greenlets_takes_few_descriptors(client):
    source = """
        from gevent import monkey
        monkey.patch_all()
        import os
        import gevent, penstock_client

        lock = penstock_client.Client().lock("database", max_locks=1)
        with lock:
            before = len(os.listdir("/proc/self/fd"))
            waits = [gevent.spawn(lambda: lock.acquire().release()) for _ in range(200)]
            while lock.status().waiting < 200:
                pass
        gevent.joinall(waits, raise_error=True)
        print(len(os.listdir("/proc/self/fd")) - before)
    """
    assert int(run(python(source))) <= 34


@pytest.mark.parametrize(
    "wait", ["lock.acquire()", "asyncio.run(lock.acquire_async())"]
)
def test_ctrl_c_ends_a_wait_and_leaves_the_queue(lock, wait):
    source = f"""
        import asyncio, signal, sys
        import penstock_client

        signal.signal(signal.SIGINT, signal.default_int_handler)
        lock = penstock_client.Client().lock("database", max_locks=1)
        try:
            {wait}
        except KeyboardInterrupt:
            print("interrupted", flush=True)
            sys.stdin.read()
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with lock, subprocess.Popen(python(source), text=True, **pipes) as waiter:
        until(lambda: usage(lock) == (1, 1))
        waiter.send_signal(signal.SIGINT)
        assert waiter.stdout.readline() == "interrupted\n"
        until(lambda: usage(lock) == (1, 0), 10)
    assert waiter.returncode == 0


EXITING = """
    import sys, threading, time
    import penstock_client

    number = int(sys.argv[1])
    client = penstock_client.Client(lease=600)
    def background(work):
        threading.Thread(target=work, daemon=True).start()
    def churn():
        while True:
            with client.lock("churn", max_locks=1000):
                pass

    full = client.lock(f"full-{number}", max_locks=1)
    permit = full.acquire()
    permit.on_lost(print)
    tracker = client.tracker(f"work-{number}")
    guard = tracker.increment().acquire()
    tracker.on_unblocked(print)
    background(churn)
    background(full.acquire)
    background(tracker.drain().acquire)
    waiters = 1
    if number % 5 == 0:
        import asyncio
        background(lambda: asyncio.run(full.acquire_async()))
        waiters = 2
    while full.status().waiting < waiters:
        time.sleep(0.001)

    sys.excepthook = lambda *_: None
    with client.lock("held", max_locks=1000):
        if number % 4:
            raise [None, SystemExit(3), KeyError, KeyboardInterrupt][number % 4]
"""


def test_two_hundred_exits_leave_nothing_held_or_queued(client):
    def exit_once(number):
        command = python(EXITING, str(number))
        done = subprocess.run(command, capture_output=True, timeout=60, check=False)
        code = [0, 3, 1, -signal.SIGINT][number % 4]
        output = (done.stdout + done.stderr).decode()
        assert (done.returncode, output) == (code, ""), output
        assert usage(client.lock(f"full-{number}")) == (0, 0)
        status = client.tracker(f"work-{number}").status()
        assert (status.count, status.gate_closed) == (0, False)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(exit_once, range(200)))
    assert usage(client.lock("churn")) == usage(client.lock("held")) == (0, 0)


def test_atexit_handlers_still_hold_their_permits(client):
    source = """
        import atexit
        atexit.register(lambda: print(permit.is_valid, lock.status().held))
        import penstock_client
        lock = penstock_client.Client().lock("database", max_locks=1)
        permit = lock.acquire()
    """
    assert run(python(source)) == "True 1\n"
    assert usage(client.lock("database")) == (0, 0)

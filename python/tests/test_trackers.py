import asyncio
import queue
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import redis_server, until
from support import binary, python, run

from penstock_client import (
    Client,
    InvalidArgument,
    PermitLost,
    Unavailable,
    WaitTimeout,
)


def test_it_is_busy_for_everyone_until_the_last_guard_ends(tracker):
    elsewhere = Client().tracker("http")
    first, second = tracker.increment().acquire(), tracker.increment().acquire()
    first.release()
    assert elsewhere.is_blocked()
    with pytest.raises(WaitTimeout, match="in flight"):
        elsewhere.wait_if_blocked(0.05)
    status = elsewhere.status()
    assert (status.verdict.waiting_for, status.gate_verdict) == ("work", None)
    second.release()
    assert not elsewhere.is_blocked()


def test_a_threshold_and_the_status(client):
    tracker = client.tracker("http", threshold=2, note="sync")

    @tracker.increment()
    def work():
        return tracker.status()

    assert work().idle
    with tracker.increment():
        status = work()
    assert (status.idle, status.count, status.busy_threshold) == (False, 2, 2)
    assert status.instances[0].note == "sync"


def test_it_can_be_held_busy_by_hand(tracker):
    tracker.set_blocked()
    assert tracker.is_blocked()
    tracker.set_unblocked()
    tracker.wait_if_blocked(0)


def test_a_drain_waits_for_work_and_lets_only_nested_work_through(tracker):
    with ThreadPoolExecutor() as pool:
        with tracker.increment():
            draining = pool.submit(tracker.drain().acquire)
            until(lambda: tracker.status().gate_closed)
            with tracker.increment(timeout=0):
                assert not draining.done()
        with draining.result() as drain:
            assert drain.token > 0
            assert pool.submit(tracker.increment().try_acquire).result() is None
            tracker.increment().acquire(0).release()
    assert not tracker.status().gate_closed


def test_a_drainer_is_named_and_can_be_revoked(tracker):
    deploy = Client(instance="ci-7").tracker("http", note="deploy v2")
    with deploy.drain().acquire() as drain, ThreadPoolExecutor() as pool:
        (drainer,) = tracker.status().drainers
        assert (drainer.instance, drainer.note) == ("ci-7", "deploy v2")
        assert (drainer.token, drainer.holds) == (drain.token, True)
        with pytest.raises(WaitTimeout, match=r"ci-7 \(deploy v2\)"):
            pool.submit(tracker.increment(1).acquire).result()
        assert tracker.revoke(drainer.token)
        with pytest.raises(PermitLost, match="revoked"):
            drain.check()
        drain.release()
    assert not tracker.status().gate_closed


async def test_a_guard_can_be_revoked(tracker):
    guard = await tracker.increment().acquire_async()
    (listed,) = tracker.status().guards
    assert await tracker.revoke_async(listed.token)
    assert not guard.is_valid and not tracker.is_blocked()
    await guard.release_async()


def test_a_drain_inside_its_own_guard_is_refused(tracker):
    with tracker.increment(), pytest.raises(InvalidArgument, match="wait for itself"):
        tracker.drain().acquire()


def test_a_program_under_exec_passes_the_gate_that_exec_closed(client):
    source = """
        import penstock_client
        with penstock_client.Client().tracker("http").increment(timeout=0):
            print("in")
    """
    client.declare_tracker("http", {})
    command = [binary("penstock"), "exec", "--drain", "http", "--", *python(source)]
    assert run(command) == "in\n"


def test_without_redis_it_is_never_idle():
    with redis_server() as server:
        tracker = Client(server.url).tracker("http")
        assert not tracker.is_blocked()
    with pytest.raises(Unavailable):
        tracker.is_blocked()


def test_handlers_run_at_each_change_and_outlast_their_own_errors(tracker, caplog):
    seen = queue.Queue()

    def busy():
        seen.put("busy")
        raise KeyError

    with tracker.on_unblocked(lambda: seen.put("idle")):
        with tracker.on_blocked(busy):
            for _ in range(2):
                with tracker.increment():
                    assert seen.get(timeout=30) == "busy"
                assert seen.get(timeout=30) == "idle"
        with tracker.increment():
            pass
        assert seen.get(timeout=30) == "idle"
    assert "handler failed" in caplog.text


async def test_the_async_forms(tracker):
    seen = asyncio.Queue()

    async def idle():
        await seen.put("idle")

    with pytest.raises(InvalidArgument, match="on_unblocked_async"):
        tracker.on_unblocked(idle)
    with (
        await tracker.on_blocked_async(lambda: seen.put_nowait("busy")),
        await tracker.on_unblocked_async(idle),
    ):
        async with tracker.increment():
            assert await seen.get() == "busy"
            assert await tracker.is_blocked_async()
            quiet = asyncio.create_task(tracker.wait_if_blocked_async())
        assert await seen.get() == "idle"
        await quiet
    async with tracker.drain():
        assert (await tracker.status_async()).gate_closed
    await tracker.set_blocked_async()
    assert tracker.is_blocked()
    await tracker.set_unblocked_async()
    assert not tracker.is_blocked()

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import pytest
from servers import free_port, until
from support import until_async, usage

from penstock_client import InvalidArgument, PermitLost
from penstock_client.httpx import AsyncTransport, Transport


@pytest.fixture
def api():
    """`/slow` keeps the rest of its body back, and `/stuck` its head, until `go` is set."""
    go, paths = threading.Event(), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            if self.path == "/stuck":
                go.wait(60)
                return
            self.send_response(429 if self.path == "/busy" else 200)
            if "Say-Retry-After" in self.headers:
                self.send_header("Retry-After", self.headers["Say-Retry-After"])
            self.end_headers()
            self.wfile.write(b"o")
            if self.path == "/slow":
                go.wait(60)
            self.wfile.write(b"k")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        url = f"http://127.0.0.1:{server.server_port}"
        yield SimpleNamespace(url=url, go=go, paths=paths)
        go.set()
        server.shutdown()


def sync_client(api, **limits):
    return httpx.Client(base_url=api.url, transport=Transport(**limits))


def async_client(api, **limits):
    return httpx.AsyncClient(base_url=api.url, transport=AsyncTransport(**limits))


def test_a_request_holds_and_counts_until_its_body_ends(api, lock, tracker):
    with (
        sync_client(api, lock=lock, tracker=tracker) as http,
        http.stream("GET", "/slow") as response,
    ):
        assert (usage(lock), tracker.is_blocked()) == ((1, 0), True)
        api.go.set()
        assert response.read() == b"ok"
        assert (usage(lock), tracker.is_blocked()) == ((0, 0), False)


async def test_an_async_request_holds_and_counts_until_it_is_closed(api, lock, tracker):
    async with async_client(api, lock=lock, tracker=tracker) as http:
        async with http.stream("GET", "/slow"):
            second = asyncio.create_task(http.get("/"))
            await until_async(lambda: usage(lock) == (1, 1))
            assert tracker.is_blocked() and api.paths == ["/slow"]
        assert (await second).text == "ok"
    assert (usage(lock), tracker.is_blocked()) == ((0, 0), False)


def test_a_tracker_alone_counts_and_nothing_at_all_is_refused(api, tracker):
    with sync_client(api, tracker=tracker) as http, http.stream("GET", "/slow"):
        assert tracker.is_blocked()
    assert not tracker.is_blocked()
    with pytest.raises(InvalidArgument):
        Transport()


def test_the_key_comes_from_the_request(api, client):
    lock = client.lock("api", max_locks=1, key_from="request.url.host")
    with sync_client(api, lock=lock) as http, http.stream("GET", "/slow"):
        assert lock.status().holders[0].key == "127.0.0.1"


def test_a_failed_request_and_a_response_read_in_advance_release(lock):
    http = httpx.Client(transport=Transport(lock=lock))
    with http, pytest.raises(httpx.ConnectError):
        http.get(f"http://127.0.0.1:{free_port()}")
    assert usage(lock) == (0, 0)
    canned = httpx.MockTransport(lambda _: httpx.Response(200, text="ok"))
    response = httpx.Client(transport=Transport(canned, lock=lock)).get("http://api")
    assert (response.text, usage(lock)) == ("ok", (0, 0))


def test_a_request_at_a_closed_gate_holds_no_permit(api, lock, tracker):
    with (
        sync_client(api, lock=lock, tracker=tracker) as http,
        ThreadPoolExecutor() as pool,
    ):
        with tracker.drain():
            response = pool.submit(http.get, "/")
            until(lambda: tracker.status().waiting == 1)
            assert (usage(lock), api.paths) == ((0, 0), [])
        assert response.result().text == "ok"


def test_a_request_that_met_a_closed_gate_is_charged_once(api, client, tracker):
    rate = {"name": "requests", "limit": 1, "periodSeconds": 86400}
    client.declare_lock("api", {"rates": [rate]})
    lock = client.lock("api", timeout=30)
    with (
        sync_client(api, lock=lock, tracker=tracker) as http,
        ThreadPoolExecutor() as pool,
    ):
        with tracker.drain():
            response = pool.submit(http.get, "/")
            until(lambda: tracker.status().waiting == 1)
        assert response.result().text == "ok"
    assert lock.try_acquire() is None


def test_a_loss_fails_the_body(api, lock):
    with sync_client(api, lock=lock) as http, http.stream("GET", "/slow") as response:
        lock.revoke(lock.status().holders[0].token)
        api.go.set()
        with pytest.raises(PermitLost):
            response.read()


@pytest.mark.parametrize("path", ["/stuck", "/slow"])
async def test_a_loss_or_a_cancellation_stops_an_async_request(api, lock, path):
    async with async_client(api, lock=lock) as http:
        lost = asyncio.create_task(http.get(path))
        await until_async(lambda: api.paths == [path])
        await lock.revoke_async(lock.status().holders[0].token)
        with pytest.raises(PermitLost):
            await lost
        cancelled = asyncio.create_task(http.get(path))
        await until_async(lambda: api.paths == [path, path])
        cancelled.cancel()
        with pytest.raises(asyncio.CancelledError):
            await cancelled
    assert usage(lock) == (0, 0)


def in_two_minutes():
    return formatdate(time.time() + 120, usegmt=True)


@pytest.mark.parametrize(
    ("retry_after", "seconds"),
    [
        (lambda: "90", 90),
        (in_two_minutes, 120),
        (lambda: None, 60),
        (lambda: "soon", 60),
        (lambda: "-5", 60),
        (lambda: "9" * 400, 300),
    ],
)
def test_a_429_backs_the_lock_off(api, lock, retry_after, seconds):
    headers = {"Say-Retry-After": text} if (text := retry_after()) else {}
    with sync_client(api, lock=lock, back_off=60, max_back_off=300) as http:
        assert http.get("/busy", headers=headers).status_code == 429
    assert seconds - 20 < lock.status().back_off_ms / 1000 <= seconds
    assert lock.try_acquire() is None and api.paths == ["/busy"]


def test_other_answers_and_a_retry_after_of_zero_do_not(api, lock):
    with sync_client(api, lock=lock, back_off=60) as http:
        http.get("/", headers={"Say-Retry-After": "90"})
        http.get("/busy", headers={"Say-Retry-After": "0"})
    lock.acquire(0).release()


async def test_the_next_waiter_does_not_slip_in_after_a_429(api, lock):
    async with async_client(api, lock=lock, back_off=600) as http:
        with lock:
            busy = asyncio.create_task(http.get("/busy"))
            await until_async(lambda: usage(lock) == (1, 1))
            behind = asyncio.create_task(http.get("/"))
            await until_async(lambda: usage(lock) == (1, 2))
        assert (await busy).status_code == 429
        assert (usage(lock), api.paths) == ((0, 1), ["/busy"])
        await lock.clear_back_off_async()
        assert (await behind).text == "ok"

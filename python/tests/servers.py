"""Real servers on free loopback ports, for the tests and the benchmarks."""

import contextlib
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import penstock_client

# The dev server's own rate limits would otherwise be what is measured.
TEMPORAL_SETTINGS = [
    "frontend.rps=1000000",
    "frontend.namespaceRPS=1000000",
    "history.rps=1000000",
    "history.transferProcessorMaxPollRPS=1000",
    "matching.rps=1000000",
    "matching.numTaskqueueReadPartitions=1",
    "matching.numTaskqueueWritePartitions=1",
]


@dataclass
class Server:
    process: "subprocess.Popen[bytes]"
    port: int

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    @property
    def url(self) -> str:
        return f"redis://{self.address}"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def until(condition: Callable[[], object], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"not true after {seconds} s: {condition}"
        time.sleep(0.01)


@contextlib.contextmanager
def running(
    command: Sequence[str], folder: Path, env: Mapping[str, str] | None = None
) -> Iterator["subprocess.Popen[bytes]"]:
    """Runs a program, and kills it and its children at the end. Its output is shown after a failure."""
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env={**os.environ, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            yield process
        except BaseException:
            log.seek(0)
            print(f"{command[0]} said:\n{log.read()}")
            raise
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@contextlib.contextmanager
def _listening(command: Sequence[str], port: int, **env: str) -> Iterator[Server]:
    with (
        tempfile.TemporaryDirectory() as folder,
        running(command, Path(folder), {"HOME": folder, **env}) as process,
    ):
        until(lambda: process.poll() is not None or listens(port), 120)
        assert process.poll() is None, f"{command[0]} did not start"
        yield Server(process, port)


@contextlib.contextmanager
def redis_server(
    *options: str, port: int | None = None, init: bool = True
) -> Iterator[Server]:
    """Without `init` it stays empty, and so holds grants back."""
    port = port or free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with _listening([*command, *options], port) as server:
        if init:
            penstock_client.Client(server.url).init()
        yield server


@contextlib.contextmanager
def temporal_server() -> Iterator[Server]:
    port = free_port()
    command = ["temporal", "server", "start-dev", "--headless", "--log-level", "error"]
    command += ["--ip", "127.0.0.1", "--port", str(port)]
    for setting in TEMPORAL_SETTINGS:
        command += ["--dynamic-config-value", setting]
    with _listening(command, port, GOGC="400", GOMEMLIMIT="2GiB") as server:
        # It listens a moment before its namespace is there.
        ask = ["temporal", "workflow", "count", "--address", server.address]
        until(
            lambda: (
                subprocess.run(ask, capture_output=True, check=False).returncode == 0
            )
        )
        yield server

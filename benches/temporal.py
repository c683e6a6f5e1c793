"""Measures `penstock serve` as a Temporal worker, on a dev server and a Redis of its own.

Prints one JSON object, and exits with 1 if a target is missed.
"""

import argparse
import asyncio
import contextlib
import json
import os
import random
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
import uuid
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

Json = dict[str, Any]

ROOT = Path(__file__).parent.parent
TIMEOUT = timedelta(minutes=10)
BATCH = 100

# The dev server's own rate limits would otherwise be what is measured.
SERVER_SETTINGS = [
    "frontend.rps=1000000",
    "frontend.namespaceRPS=1000000",
    "history.rps=1000000",
    "history.transferProcessorMaxPollRPS=1000",
    "matching.rps=1000000",
    "matching.numTaskqueueReadPartitions=1",
    "matching.numTaskqueueWritePartitions=1",
]


@activity.defn
async def plain(argument: Json) -> Json:
    return argument


@workflow.defn
class Calls:
    @workflow.run
    async def run(self, name: str, argument: Json, queue: str, count: int) -> Any:
        calls = [
            workflow.execute_activity(
                name, argument, task_queue=queue, schedule_to_close_timeout=TIMEOUT
            )
            for _ in range(count)
        ]
        return (await asyncio.gather(*calls))[0]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def running(command: list[str], folder: Path, port: int, **env: str) -> Iterator[int]:
    """Runs a server until the block ends, and gives its process id once it listens."""
    log = folder / f"{Path(command[0]).name}-{port}.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env={"PATH": os.environ["PATH"], "HOME": str(folder), **env},
            stdout=output,
            stderr=output,
        )
    try:
        deadline = time.monotonic() + 120
        while True:
            with (
                contextlib.suppress(OSError),
                socket.create_connection(("127.0.0.1", port)),
            ):
                break
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield process.pid
    finally:
        process.kill()
        process.wait()


@dataclass
class Bench:
    client: Client
    worker_pid: int
    probe_port: int

    async def calls(self, name: str, argument: Json, queue: str, count: int = 1) -> Any:
        return await self.client.execute_workflow(
            Calls.run,
            args=[name, argument, queue, count],
            id=str(uuid.uuid4()),
            task_queue="bench",
        )

    async def settle(self) -> None:
        """Waits until the worker has seen every run close, so that no part pays for the last."""

        def open_runs() -> bool:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://127.0.0.1:{self.probe_port}/metrics") as response:
                return (
                    "penstock_serve_runs 0" not in response.read().decode().splitlines()
                )

        async with asyncio.timeout(120):
            while await asyncio.to_thread(open_runs):
                await asyncio.sleep(0.1)

    async def throughput(self, rounds: int) -> Json:
        workflows, limit, hold_ms = 60, 3, 100
        times = []
        most = 0
        for _ in range(rounds):
            await self.settle()
            began = time.perf_counter()
            holds = await asyncio.gather(
                *(
                    self.calls("hold", {"ms": hold_ms}, "penstock")
                    for _ in range(workflows)
                )
            )
            times.append(time.perf_counter() - began)
            for hold in holds:
                at = hold["started_ms"]
                most = max(
                    most, sum(h["started_ms"] <= at < h["ended_ms"] for h in holds)
                )
        ideal = workflows / limit * hold_ms / 1000
        ratio = statistics.median(times) / ideal
        return {
            "ideal_s": ideal,
            "rounds_s": [round(each, 3) for each in times],
            "most_at_once": most,
            **verdict(ratio, 1.3, sound=most <= limit),
        }

    async def latency(self, pairs: int) -> Json:
        """Temporal hands an activity on its workflow's own queue straight back to that worker.

        No other worker can be served so. The target is judged against that quickest kind,
        and a Python activity on a queue of its own shows what the extra hop costs.
        """
        await self.settle()
        cases = {"penstock": "hold", "bench": "plain", "python": "plain"}
        times: dict[str, list[float]] = {queue: [] for queue in cases}
        for _ in range(pairs):
            # In turns, so that a change in the machine's load meets all alike.
            for queue, name in random.sample(list(cases.items()), len(cases)):
                began = time.perf_counter()
                await self.calls(name, {"ms": 0}, queue)
                times[queue].append((time.perf_counter() - began) * 1000)
        wasm, python, queued = (statistics.median(times[queue]) for queue in cases)
        return {
            "pairs": pairs,
            "locked_wasm_median_ms": round(wasm, 2),
            "plain_python_median_ms": round(python, 2),
            "python_on_own_queue_median_ms": round(queued, 2),
            "ratio_to_own_queue": round(wasm / queued, 3),
            **verdict(wasm / python, 1.1),
        }

    async def resident_kib_after(self, activities: int) -> int:
        sizes = iter(
            [min(BATCH, activities - done) for done in range(0, activities, BATCH)]
        )

        async def lane() -> None:
            for size in sizes:
                await self.calls("hold", {"ms": 0}, "penstock", size)

        await asyncio.gather(*(lane() for _ in range(4)))
        await self.settle()
        ps = ["ps", "-o", "rss=", "-p", str(self.worker_pid)]
        return int(await asyncio.to_thread(lambda: subprocess.check_output(ps)))

    async def memory(self, activities: int) -> Json:
        began = time.perf_counter()
        tenth = activities // 10
        sizes = [await self.resident_kib_after(tenth)]
        left = (time.perf_counter() - began) * 9
        print(f"{tenth} activities done; about {left:.0f} s to go", file=sys.stderr)
        sizes += [await self.resident_kib_after(tenth) for _ in range(9)]
        return {
            "activities": tenth * 10,
            "resident_kib_after_each_tenth": sizes,
            "seconds": round(time.perf_counter() - began, 1),
            **verdict(sizes[-1] / sizes[0], 1.1),
        }


def verdict(ratio: float, target: float, sound: bool = True) -> Json:
    return {
        "ratio": round(ratio, 3),
        "target": target,
        "met": sound and ratio <= target,
    }


async def connect(address: str) -> Client:
    """The dev server listens a moment before it is healthy."""
    for _ in range(100):
        with contextlib.suppress(RuntimeError):
            return await Client.connect(address)
        await asyncio.sleep(0.2)
    return await Client.connect(address)


@contextlib.asynccontextmanager
async def fleet(penstock: Path, component: Path) -> AsyncIterator[Bench]:
    redis_port, temporal_port, probe_port = free_port(), free_port(), free_port()
    address = f"127.0.0.1:{temporal_port}"
    redis = [
        "redis-server",
        "--bind",
        "127.0.0.1",
        "--port",
        str(redis_port),
        "--save",
        "",
    ]
    temporal = ["temporal", "server", "start-dev", "--headless", "--log-level", "error"]
    temporal += ["--ip", "127.0.0.1", "--port", str(temporal_port)]
    for setting in SERVER_SETTINGS:
        temporal += ["--dynamic-config-value", setting]
    command = [str(penstock), "--redis", f"redis://127.0.0.1:{redis_port}"]
    serve = [*command, "serve", str(component)]
    serve += ["--temporal", address, "--task-queue", "penstock"]
    serve += ["--probe-listen", f"127.0.0.1:{probe_port}"]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(running(redis, folder, redis_port))
        await asyncio.to_thread(subprocess.run, [*command, "init"], check=True)
        stack.enter_context(
            running(temporal, folder, temporal_port, GOGC="400", GOMEMLIMIT="2GiB")
        )
        client = await connect(address)
        pid = stack.enter_context(running(serve, folder, probe_port))
        async with (
            Worker(
                client,
                task_queue="bench",
                workflows=[Calls],
                activities=[plain],
                workflow_runner=UnsandboxedWorkflowRunner(),
            ),
            Worker(client, task_queue="python", activities=[plain]),
        ):
            bench = Bench(client, pid, probe_port)
            async with asyncio.timeout(120):
                await bench.calls("hold", {"ms": 0}, "penstock", 10)
                await bench.calls("plain", {}, "bench", 10)
                await bench.calls("plain", {}, "python", 10)
            yield bench


async def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("penstock", type=Path, help="the binary to measure")
    parser.add_argument(
        "--component", type=Path, default=ROOT / "wasm-guest/dist/examples.wasm"
    )
    parser.add_argument(
        "--rounds", type=int, default=5, help="of 60 workflows; 0 leaves it out"
    )
    parser.add_argument(
        "--pairs", type=int, default=100, help="for latency; 0 leaves it out"
    )
    parser.add_argument(
        "--activities", type=int, default=100_000, help="for memory; 0 likewise"
    )
    args = parser.parse_args()

    report: Json = {}
    async with fleet(args.penstock.resolve(), args.component.resolve()) as bench:
        for name, part, size in (
            ("throughput", bench.throughput, args.rounds),
            ("latency", bench.latency, args.pairs),
            ("memory", bench.memory, args.activities),
        ):
            if size > 0:
                report[name] = await part(size)
                print(name, json.dumps(report[name]), file=sys.stderr)
    print(json.dumps(report, indent=2))
    return 0 if all(part["met"] for part in report.values()) else 1


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))

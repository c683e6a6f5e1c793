"""Measures penstock-client beside redis-py's Lock, on servers of its own, and exits with 1 if a target is missed.

Each subject runs once in each round, in a fresh process and a shuffled order.
"""

import argparse
import asyncio
import itertools
import json
import math
import os
import random
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import workflows
from servers import redis_server, temporal_server

SUBJECTS = Path(__file__).with_name("subjects.py")
MAX_OVERLOAD_ROUNDS = 3


def show(name: str, values: list[float], unit: str) -> float:
    spread = f"{min(values):,.2f} to {max(values):,.2f}"
    print(f"  {name:26}{median(values):12,.2f} {unit} ({spread})")
    return median(values)


def verdict(value: float, least: float = 0, most: float = math.inf) -> bool:
    met = least <= value <= most
    target = f"at least {least}" if least else f"at most {most}"
    print(f"  {value:.2f}; target {target}: {'met' if met else 'MISSED'}")
    return met


@dataclass
class Bench:
    url: str
    rounds: int

    def command(self, work: str, subject: str, seconds: float) -> list[str]:
        return [sys.executable, str(SUBJECTS), work, subject, self.url, str(seconds)]

    def alone(self, work: str, subject: str) -> float:
        return float(subprocess.check_output(self.command(work, subject, 1)))

    def in_turns(
        self, measure: Callable[[str], float], tunings: list[str], unit: str
    ) -> tuple[float, list[float]]:
        """Penstock's median, and redis-py's at its defaults and with each tuning."""
        subjects = ["penstock", "redis-py", *(f"redis-py-{each}" for each in tunings)]
        values: dict[str, list[float]] = {subject: [] for subject in subjects}
        for _ in range(self.rounds):
            for subject in random.sample(subjects, len(subjects)):
                values[subject].append(measure(subject))
        ours, *peers = (show(subject, values[subject], unit) for subject in subjects)
        return ours, peers

    def one_task(self) -> bool:
        """One sync acquire and release, against the best peer's time"""
        ours, peers = self.in_turns(
            lambda subject: self.alone("one-task", subject), ["one-connection"], "µs"
        )
        return verdict(ours / min(peers), most=1.0)

    def many_tasks(self) -> bool:
        """64 asyncio tasks with a lock each, against the best peer's rate"""
        ours, peers = self.in_turns(
            lambda subject: self.alone("many-tasks", subject), ["connection-each"], "/s"
        )
        return verdict(ours / max(peers), least=3)

    def contended(self) -> bool:
        """32 tasks in 4 processes, limit 1, 4 ms holds: p99 wait, against the best peer's"""
        ours, peers = self.in_turns(self.p99_wait, ["1ms", "5ms", "20ms"], "ms")
        return verdict(ours / min(peers), most=0.25)

    def p99_wait(self, subject: str) -> float:
        command, pipe = self.command("contended", subject, 3), subprocess.PIPE
        workers = [subprocess.Popen(command, stdin=pipe, stdout=pipe) for _ in range(4)]
        for worker in workers:
            assert worker.stdout and worker.stdout.readline() == b"ready\n"
        for worker in workers:
            assert worker.stdin
            worker.stdin.write(b"go\n")
            worker.stdin.flush()
        turns = [turn for each in workers for turn in json.loads(each.communicate()[0])]
        holds = sorted((granted, ended) for _, granted, ended in turns)
        assert all(a[1] <= b[0] for a, b in itertools.pairwise(holds)), (
            "two held at once"
        )
        waits = sorted(granted - asked for asked, granted, _ in turns)
        return float(waits[math.ceil(len(waits) * 0.99) - 1] * 1000)

    def overload(self) -> bool:
        """1,000 asyncio requests a second, 8 permits, 40 ms holds, 5 s timeouts: served, against a closed loop"""
        cases = {"no-keys": "no keys", "keys": "20 keys under a total"}
        capacities: dict[str, list[float]] = {case: [] for case in cases}
        shares: dict[str, list[float]] = {case: [] for case in cases}
        for _ in range(min(self.rounds, MAX_OVERLOAD_ROUNDS)):
            for case in cases:
                capacity = self.served("closed-loop", case, 5)
                capacities[case].append(capacity)
                shares[case].append(100 * self.served("overload", case, 10) / capacity)
        met = []
        for case, label in cases.items():
            share = show(label, shares[case], "%")
            show("of a capacity of", capacities[case], "/s")
            met.append(verdict(share, least=95))
        return all(met)

    def served(self, work: str, case: str, seconds: float) -> float:
        # A run ends with thousands still in the queue, so the next needs another Redis.
        with redis_server() as server:
            command = replace(self, url=server.url).command(work, case, seconds)
            return float(subprocess.check_output(command, timeout=120))

    def temporal(self) -> bool:
        """60 workflows of one 100 ms activity under a limit of 3, against the ideal 2 s"""
        with temporal_server() as server:
            times = asyncio.run(
                workflows.measure(server.address, self.url, self.rounds)
            )
        return verdict(
            show("penstock", times, "s") / workflows.IDEAL_SECONDS, most=1.25
        )

    def importing(self) -> bool:
        """import penstock_client in a fresh interpreter, in ms"""
        source = (
            "from time import perf_counter as now; began = now(); "
            "import penstock_client; print((now() - began) * 1000)"
        )
        command = [sys.executable, "-I", "-c", source]
        times = [
            float(subprocess.check_output(command)) for _ in range(4 * self.rounds)
        ]
        return verdict(show("penstock", times, "ms"), most=50)


PARTS = {
    "one-task": Bench.one_task,
    "many-tasks": Bench.many_tasks,
    "contended": Bench.contended,
    "overload": Bench.overload,
    "temporal": Bench.temporal,
    "import": Bench.importing,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"of: {', '.join(PARTS)}; all unless given"
    )
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    if set(args.parts) - set(PARTS) or args.rounds < 1:
        parser.error(f"the parts are {', '.join(PARTS)}, and --rounds is at least 1")
    for name in list(os.environ):
        if name.startswith(("PENSTOCK_", "REDIS_", "IS_LOCKING_DISABLED")):
            del os.environ[name]

    met = []
    with redis_server() as server:
        for name in args.parts or PARTS:
            print(f"{PARTS[name].__doc__} (load {os.getloadavg()[0]:.1f})", flush=True)
            met.append(PARTS[name](Bench(server.url, args.rounds)))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

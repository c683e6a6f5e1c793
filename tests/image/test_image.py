"""Runs the image that $PENSTOCK_IMAGE names. `make test-image` starts this, as root."""

import json
import os
import subprocess
import tempfile
import unittest
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import machine
from container import Container, Image
from kubelet import NAMESPACE, Pod, content, get, kubectl
from machine import NAME_SERVER, accepts, eventually, name_server, process, run

REPO = Path(__file__).resolve().parents[2]
REDIS = "127.0.1.1"
image: Image


def setUpModule() -> None:
    global image
    machine.bring_up_loopback()
    os.umask(0o022)
    folder = Path(unittest.enterModuleContext(tempfile.TemporaryDirectory()))
    folder.chmod(0o755)
    image = Image(Path(os.environ["PENSTOCK_IMAGE"]), folder)


class Case(unittest.TestCase):
    def start_redis(self, *options: str | Path) -> None:
        words = (
            "redis-server",
            "--bind",
            REDIS,
            "--save",
            "",
            "--protected-mode",
            "no",
            *options,
        )
        self.enterContext(process(*words, stdout=subprocess.DEVNULL, cwd=image.folder))
        eventually("Redis listens", lambda: accepts(REDIS, 6379))


class Binary(Case):
    def setUp(self) -> None:
        self.enterContext(name_server({"dns.test": REDIS}))
        self.container = image.container()
        self.container.write("/etc/hosts", f"{REDIS} hosts.test\n")
        self.container.write("/etc/resolv.conf", f"nameserver {NAME_SERVER}\n")

    def execute(self, url: str) -> subprocess.CompletedProcess[str]:
        penstock = (*image.process["args"], "--redis", url)
        initialised = self.container.run(*penstock, "init")
        if initialised.returncode != 0:
            return initialised
        lock = ("--lock", "database", "--max-locks", "1")
        return self.container.run(
            *penstock, "exec", *lock, "--", "penstock-operator", "--version"
        )

    def assert_finds_names(self) -> None:
        self.start_redis()
        for name in ("hosts.test", "dns.test"):
            ran = self.execute(f"redis://{name}")
            self.assertEqual(ran.returncode, 0, ran.stderr)
            self.assertIn("penstock-operator", ran.stdout)
        self.assertEqual(self.execute("redis://absent.test").returncode, 69)

    def test_finds_names_with_no_libc(self) -> None:
        self.assertEqual(list(image.root.rglob("*.so*")), [])
        self.assert_finds_names()

    def test_loads_no_name_service_of_another_image(self) -> None:
        add_fatal_name_service(self.container)
        self.assert_finds_names()
        # With no HOME, the state store's default folder comes from a look-up of the user.
        self.container.env.pop("HOME", None)
        ran = self.container.run("penstock", "state", "get", "nightly")
        self.assertEqual((ran.returncode, ran.stdout), (0, "{}\n"), ran.stderr)

    def test_trusts_the_roots_in_the_image_and_no_others(self) -> None:
        ca, ca_key, certificate, key = (
            self.container.folder / name for name in ("ca", "ca-key", "cert", "key")
        )
        new = ("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes")
        run(*new, "-subj", "/CN=ca", "-out", ca, "-keyout", ca_key)
        leaf = (
            "-addext",
            "subjectAltName=DNS:dns.test",
            "-addext",
            "basicConstraints=CA:FALSE",
        )
        run(
            *new,
            *leaf,
            "-subj",
            "/CN=redis",
            "-CA",
            ca,
            "-CAkey",
            ca_key,
            "-out",
            certificate,
            "-keyout",
            key,
        )
        files = ("--tls-cert-file", certificate, "--tls-key-file", key)
        self.start_redis(
            "--port", "0", "--tls-port", "6379", "--tls-auth-clients", "no", *files
        )
        self.assertEqual(self.execute("rediss://dns.test").returncode, 69)

        bundle = "/etc/ssl/certs/ca-certificates.crt"
        roots = self.container.path(bundle).read_text()
        self.assertGreater(roots.count("-----BEGIN CERTIFICATE-----\n"), 100)
        self.container.write(bundle, roots + ca.read_text())
        ran = self.execute("rediss://dns.test")
        self.assertEqual(ran.returncode, 0, ran.stderr)


def add_fatal_name_service(container: Container) -> None:
    """Stands for a module of another glibc: loading it ends the process."""
    source = "__attribute__((constructor)) static void load(void) { __builtin_trap(); }"
    container.path("/lib").mkdir()
    library = container.path("/lib/libnss_other.so.2")
    run("cc", "-shared", "-nostdlib", "-x", "c", "-o", library, "-", stdin=source)
    container.write(
        "/etc/nsswitch.conf", "hosts: other files dns\npasswd: other files\n"
    )


class Chart(Case):
    def setUp(self) -> None:
        folder = image.folder / "control-plane"
        plane = self.enterContext(
            process(REPO / "scripts/control-plane.sh", folder, stdout=subprocess.PIPE)
        )
        self.assertEqual(plane.stdout and plane.stdout.readline(), "ready\n")
        os.environ |= {
            "KUBECONFIG": f"{folder}/kubeconfig",
            "KUBECACHEDIR": f"{folder}/cache",
        }
        kubectl("create", "namespace", NAMESPACE)
        kubectl(
            "label",
            "namespace",
            NAMESPACE,
            "pod-security.kubernetes.io/enforce=restricted",
        )
        kubectl(
            "create",
            "configmap",
            "activities",
            "--from-file",
            REPO / "wasm-guest/dist/examples.wasm",
        )
        values = "worker.enabled=true,worker.components.configMap=activities"
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        run("helm", "package", REPO / "charts/penstock", "--destination", folder)
        (chart,) = folder.iterdir()
        run("helm", "install", "-n", NAMESPACE, "penstock", chart, "--set", values)

        # Redis's own image cannot be pulled, so a local server answers for its Service.
        self.start_redis(
            "--requirepass", content("secret", "penstock-redis")["password"].decode()
        )
        self.enterContext(
            name_server({f"penstock-redis.{NAMESPACE}.svc.cluster.local": REDIS})
        )

    def declare(self, **spec: object) -> None:
        lock = {
            "apiVersion": "penstock.dev/v1alpha1",
            "kind": "Lock",
            "metadata": {"name": "database"},
            "spec": spec,
        }
        kubectl("apply", "--filename=-", stdin=json.dumps(lock))
        kubectl("wait", "--for=condition=Ready", "--timeout=100s", "plock/database")

    def await_status(self, field: str, value: int) -> None:
        eventually(
            f"{field} is {value}",
            lambda: get("plock/database")["status"].get(field) == value,
        )

    def assert_confined(self, pod: Pod) -> None:
        status = pod.status()
        self.assertEqual((status["NSpid"][-1], status["Uid"][1]), ("1", "65532"))
        self.assertEqual(
            (int(status["CapEff"][0], 16), status["NoNewPrivs"]), (0, ["1"])
        )
        self.assertTrue(os.statvfs(f"/proc/{pod.pid()}/root").f_flag & os.ST_RDONLY)

    def test_an_activity_in_the_workers_pod_obeys_a_lock_that_the_operators_pod_declared(
        self,
    ) -> None:
        operator, worker = (
            Pod(image, "operator", "127.0.1.2"),
            Pod(image, "worker", "127.0.1.3"),
        )

        def hold(ms: int) -> dict[str, int]:
            return dict(
                json.loads(
                    worker.request("http", "/v1/activities/hold", body={"ms": ms})
                )
            )

        with ThreadPoolExecutor(4) as callers, operator.running(), worker.running():
            self.assert_confined(operator)
            self.assert_confined(worker)

            # The activity's own limit is 3, so only the Lock can make these wait and take turns.
            self.declare(maxLocks=1, suspend=True)
            calls = [callers.submit(hold, 300) for _ in range(4)]
            self.await_status("waiting", 4)
            self.declare(maxLocks=1)
            spans = sorted(
                (call.result()["started_ms"], call.result()["ended_ms"])
                for call in calls
            )
            for (_, ended), (started, _) in pairwise(spans):
                self.assertLessEqual(ended, started)

            self.await_status("held", 0)
            last = callers.submit(hold, 10_000)
            self.await_status("held", 1)
            (holder,) = get("plock/database")["status"]["holders"]
            self.assertEqual(holder["instance"], worker.name)
            self.assertEqual(worker.terminate(), 0)
            self.assertEqual(last.result()["token"], holder["token"])
            self.await_status("held", 0)
            self.assertEqual(operator.terminate(), 0)

import os
import uuid

import pytest
from servers import redis_server, temporal_server

import penstock_client


@pytest.fixture(scope="session", autouse=True)
def variables():
    """No test sees the user's Redis or settings."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            prefixes = ("PENSTOCK_", "REDIS_", "TEMPORAL_", "CELERY_", "OTEL_")
            is_ours = name.startswith(prefixes)
            if is_ours and name not in ("PENSTOCK_BIN_DIR", "PENSTOCK_CACHE"):
                patch.delenv(name)
        for name in ("IS_LOCKING_DISABLED", "LOCK_RETRY_INTERVAL_SECONDS"):
            patch.delenv(name, raising=False)
        for name in ("CLEANUP_BASE_PATHS", "ATLAN_CLEANUP_BASE_PATHS"):
            patch.delenv(name, raising=False)
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture(scope="session")
def redis():
    with redis_server() as server:
        yield server


@pytest.fixture(scope="session")
def temporal():
    with temporal_server() as server:
        yield server


@pytest.fixture(autouse=True)
def surroundings(monkeypatch, tmp_path):
    """No test imports the package from the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def client(redis, surroundings, monkeypatch):
    """A client in a namespace of its own, which programs that the test starts share."""
    monkeypatch.setenv("PENSTOCK_REDIS_URL", redis.url)
    monkeypatch.setenv("PENSTOCK_NAMESPACE", uuid.uuid4().hex)
    return penstock_client.Client()


@pytest.fixture
def lock(client):
    return client.lock("database", max_locks=1)


@pytest.fixture
def tracker(client):
    return client.tracker("http")

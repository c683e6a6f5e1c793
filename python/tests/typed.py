"""Never run: mypy checks that these have the types that a user needs."""

from datetime import timedelta

from typing_extensions import assert_type

from penstock_client import Client, Drain, Guard, Permit
from penstock_client.temporal import needs_lock

client = Client()


@client.lock("database", key_from="tenant", timeout=timedelta(seconds=1))
def migrate(tenant: str) -> int:
    with client.lock("a") as permit, client.tracker("b").increment() as guard:
        assert_type(guard, Guard)
        # A block never swallows an exception, so nothing is needed after it.
        return permit.token


@needs_lock
@needs_lock(max_locks=5, lock_name="database")
async def fetch(table: str) -> list[str]:
    async with client.tracker("b").drain() as drain:
        assert_type(drain, Drain)
    assert_type(await client.lock("a").try_acquire_async(), Permit | None)
    return [table]


async def use() -> None:
    assert_type(migrate("acme"), int)
    assert_type(await fetch("orders"), list[str])
    assert_type(await client.init_async(), bool)
    assert_type(client.lock("a").status().held_back_ms, int | None)
    migrate(1)  # type: ignore[arg-type]
    assert_type(client.lock("a").status().waiting_for, str | None)
    assert_type(client.tracker("b").status().drainers[0].token, int)
    assert_type(client.lock("a").status().holders[0].key, str | None)

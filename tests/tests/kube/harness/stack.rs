//! What most tests start from.

use std::ops::Deref;

use penstock_core::{Client, Name, Namespace, RedisConfig};
use penstock_testkit::Redis;
use serde_json::{Value, json};

use super::{Plane, Pod, Release, wait};

/// A release on the shared control plane, its operator, a Redis, and a client in its namespace.
pub struct Stack {
    pub operator: Pod,
    pub client: Client,
    pub redis: Redis,
    release: Release,
}

impl Stack {
    pub fn start() -> Self {
        Self::start_with(Release::on(Plane::shared()), json!({}))
    }

    pub fn start_with(release: Release, values: Value) -> Self {
        Self::start_beside(release, values, Redis::start())
    }

    pub fn start_beside(release: Release, mut values: Value, redis: Redis) -> Self {
        values["redis"]["url"] = redis.url().into();
        release.install(values);
        Self {
            operator: release.start("operator"),
            client: connect(RedisConfig::new(redis.url()).unwrap(), &release.namespace),
            redis,
            release,
        }
    }

    /// The limit that Redis has for a lock, if it is declared.
    pub fn declared_limit(&self, name: &str) -> Option<u32> {
        let status = wait(self.client.lock(name).unwrap().status()).unwrap();
        status.spec.map(|spec| spec.max_locks.get())
    }
}

impl Deref for Stack {
    type Target = Release;

    fn deref(&self) -> &Release {
        &self.release
    }
}

/// A client whose instance name is `tester`.
pub fn connect(config: RedisConfig, namespace: &str) -> Client {
    let builder = Client::builder().namespace(Namespace::new(namespace).unwrap());
    wait(builder.instance(Name::new("tester").unwrap()).dedicated_thread(true).connect(config)).unwrap()
}

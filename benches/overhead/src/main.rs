//! What the host adds to a call: a locked activity through the whole default chain on the memory
//! backend, beside bare wasmtime making a fresh pooled instance of the same component and calling it.
//!
//! `make bench BENCH=overhead` runs it on the path of probes.wasm. It prints the two times, in microseconds.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use penstock_core::Client;
use penstock_host::Host;
use serde_json::json;
use wasmtime::component::{Component, ComponentExportIndex, ComponentType, InstancePre, Lift, Linker};
use wasmtime::{Config, Enabled, Engine, InstanceAllocationStrategy, PoolingAllocationConfig, Result, Store};

/// It needs a lock and does nothing, so all that is measured is overhead.
const ACTIVITY: &str = "noop";
const ROUNDS: usize = 41;
const CALLS: u32 = if cfg!(debug_assertions) { 20 } else { 1000 };

#[derive(ComponentType, Lift, Debug)]
#[component(record)]
#[expect(dead_code, reason = "it must match the WIT, and is only printed")]
struct Failure {
    kind: String,
    message: String,
    retryable: bool,
}

/// wasmtime with the pool tuned as the host tunes it, and no epochs, limits or WASI state.
struct Bare {
    linked: InstancePre<()>,
    run: ComponentExportIndex,
}

impl Bare {
    fn new(path: &Path) -> Result<Self> {
        let mut pool = PoolingAllocationConfig::new();
        pool.table_keep_resident(64 << 10);
        if PoolingAllocationConfig::is_pagemap_scan_available() {
            pool.pagemap_scan(Enabled::Auto).linear_memory_keep_resident(2 << 20);
        }
        let engine = Engine::new(Config::new().allocation_strategy(InstanceAllocationStrategy::Pooling(pool)))?;
        let component = Component::from_file(&engine, path)?;

        let mut linker = Linker::new(&engine);
        linker.define_unknown_imports_as_traps(&component)?;
        let activities = component.get_export_index(None, "penstock:activity/activities@0.1.0");
        let run = component.get_export_index(activities.as_ref(), "run");
        let run = run.ok_or_else(|| wasmtime::Error::msg("the component exports no `run`"))?;
        Ok(Self { linked: linker.instantiate_pre(&component)?, run })
    }

    async fn call(&self) -> Result<String> {
        let mut store = Store::new(self.linked.engine(), ());
        let instance = self.linked.instantiate_async(&mut store).await?;
        let run = instance.get_typed_func::<(&str, &str), (Result<String, Failure>,)>(&mut store, self.run)?;
        let (result,) = run.call_async(&mut store, (ACTIVITY, "{}")).await?;
        result.map_err(|failure| wasmtime::Error::msg(format!("{failure:?}")))
    }
}

/// Microseconds for each call, over one round.
async fn round(call: impl AsyncFn() -> Result<String>) -> Result<f64> {
    let started = Instant::now();
    for _ in 0..CALLS {
        assert_eq!(call().await?, "null");
    }
    Ok(started.elapsed().as_secs_f64() * 1e6 / f64::from(CALLS))
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

#[tokio::main]
async fn main() -> Result<()> {
    let path = PathBuf::from(std::env::args_os().nth(1).ok_or_else(|| wasmtime::Error::msg("name probes.wasm"))?);
    let host = Host::builder(Client::memory()).cache_dir(None).build()?;
    let (activity, run) = (host.load(&path).await?.activity(ACTIVITY)?, host.run().start()?);
    let bare = Bare::new(&path)?;
    let through_host = async || Ok(run.call(&activity, "{}").timeout(Duration::from_secs(600)).await?);

    let (mut bare_us, mut host_us) = (Vec::new(), Vec::new());
    // The first round of each only warms up. Each pair is back to back, so drift falls on both.
    for _ in 0..=ROUNDS {
        bare_us.push(round(async || bare.call().await).await?);
        host_us.push(round(&through_host).await?);
    }
    println!("{}", json!([median(host_us.split_off(1)), median(bare_us.split_off(1))]));
    Ok(())
}

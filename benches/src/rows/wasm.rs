//! What the host adds to a call, and what the compile cache saves.

use std::{
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use penstock_testkit::{isolated, repo_root};
use serde_json::Value;

use crate::{
    rig::Rig,
    table::{Figure, Row, Target},
};

/// The measurement needs wasmtime, so it is a benchmark of the host's crate.
pub fn overhead(_: &Rig) -> Result<Vec<Row>> {
    let mut cargo = Command::new("cargo");
    cargo.args(["bench", "--quiet", "--workspace", "--locked", "--bench", "overhead"]).current_dir(repo_root());
    let output = cargo.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "the host's benchmark failed");
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let figure = |label, field: &str| {
        let samples = ["p10", "median", "p90"].map(|name| report[field][name].as_f64().unwrap_or(f64::NAN));
        Figure::new(label, samples)
    };
    let figures = vec![figure("Penstock (10th to 90th percentile)", "host_us"), figure("bare wasmtime", "bare_us")];
    Ok(vec![Row::new("A locked activity through the default chain", "µs", Target::AtMost(1.5), figures)])
}

pub fn start_up(rig: &Rig) -> Result<Vec<Row>> {
    let kept = tempfile::tempdir()?;
    run_once(kept.path())?;
    let samples = rig.interleave(&[false, true], |warm| {
        let empty = tempfile::tempdir()?;
        run_once(if *warm { kept.path() } else { empty.path() })
    })?;
    let figures =
        ["cold cache", "warm cache"].into_iter().zip(samples).map(|(label, samples)| Figure::new(label, samples));
    Ok(vec![Row::new("penstock run of one activity", "ms", Target::AtLeast(5.0), figures.collect())])
}

/// Milliseconds for the whole process, with its cache and output under `home`.
fn run_once(home: &Path) -> Result<f64> {
    let mut run = isolated(std::env::current_exe()?.with_file_name("penstock"));
    run.arg("run").arg(repo_root().join("wasm-guest/dist/examples.wasm")).args(["hold", "--input", r#"{"ms": 0}"#]);
    run.env("PENSTOCK_CACHE", home).env("PENSTOCK_OUTPUT_DIR", home.join("output"));
    let started = Instant::now();
    let output = run.output().context("cannot start penstock")?;
    ensure!(output.status.success(), "penstock run failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(started.elapsed().as_secs_f64() * 1e3)
}

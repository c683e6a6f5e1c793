//! Whole programs: what the host adds to a call, what the compile cache saves, and calls through Redis.

use std::{
    fmt,
    path::{Path, PathBuf},
    process::Command,
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use penstock_testkit::isolated;
use tempfile::TempDir;

use crate::{
    entrant::PENSTOCK,
    programs::Program,
    rig::Rig,
    table::{
        Bound::{AtLeast, AtMost},
        Figure, Row,
    },
};

const INPUT: &str = r#"{"ms": 0}"#;
const CALLS: usize = 10_000;

/// A program to measure, with a folder of its own for its cache and output.
struct Binary {
    label: String,
    path: PathBuf,
    home: TempDir,
}

impl fmt::Display for Binary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.label)
    }
}

fn binaries(rig: &Rig, program: Program, others: &[PathBuf]) -> Result<Vec<Binary>> {
    let ours = [(PENSTOCK.to_string(), rig.programs.path(program)?)];
    let all = ours.into_iter().chain(others.iter().map(|path| (path.display().to_string(), path.clone())));
    all.map(|(label, path)| Ok(Binary { label, path, home: tempfile::tempdir()? })).collect()
}

/// Every `penstock` to measure, each with a warm cache.
fn commands(rig: &Rig) -> Result<Vec<Binary>> {
    let all = binaries(rig, Program::Penstock, &rig.options.beside)?;
    for binary in &all {
        one_call(rig, binary, binary.home.path())?;
    }
    Ok(all)
}

/// What a program printed, and the seconds that it took.
fn timed(command: &mut Command) -> Result<(String, f64)> {
    let started = Instant::now();
    let output = command.output().with_context(|| format!("cannot start {}", command.get_program().display()))?;
    let seconds = started.elapsed().as_secs_f64();
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok((String::from_utf8(output.stdout)?, seconds))
}

/// `penstock run` of `hold`, with its cache and output under `home`.
fn hold(rig: &Rig, binary: &Binary, home: &Path) -> Result<Command> {
    let mut run = isolated(&binary.path);
    run.arg("run").arg(rig.programs.path(Program::Components)?.join("examples.wasm")).arg("hold");
    run.env("PENSTOCK_CACHE", home).env("PENSTOCK_OUTPUT_DIR", home.join("output"));
    Ok(run)
}

/// Milliseconds for the whole process.
fn one_call(rig: &Rig, binary: &Binary, home: &Path) -> Result<f64> {
    Ok(timed(hold(rig, binary, home)?.args(["--input", INPUT]))?.1 * 1e3)
}

pub fn overhead(rig: &Rig) -> Result<Vec<Row>> {
    let probes = rig.programs.path(Program::Components)?.join("probes.wasm");
    let all = binaries(rig, Program::Overhead, &[])?;
    let [host, mut bare] =
        rig.interleave(&all, |binary| Ok(serde_json::from_str(&timed(isolated(&binary.path).arg(&probes))?.0)?))?;
    let row = Row::new("A locked activity through the default chain", "µs", host);
    let row = row.beside(Figure { label: "bare wasmtime".into(), ..bare.remove(0) });
    Ok(vec![row.target(AtMost(1.5), "bare wasmtime")])
}

pub fn start_up(rig: &Rig) -> Result<Vec<Row>> {
    let [cold, warm] = rig.interleave(&commands(rig)?, |binary| {
        Ok([one_call(rig, binary, tempfile::tempdir()?.path())?, one_call(rig, binary, binary.home.path())?])
    })?;
    let ours = Figure { label: "a warm cache".into(), ..warm[0].clone() };
    Ok(vec![
        Row::new("penstock run of one activity, warm cache", "ms", warm),
        Row::new("The same, cold cache", "ms", cold).beside(ours).target(AtLeast(5.0), "a warm cache"),
    ])
}

pub fn run(rig: &Rig) -> Result<Vec<Row>> {
    let inputs = tempfile::NamedTempFile::new()?;
    std::fs::write(&inputs, format!("{INPUT}\n").repeat(CALLS))?;
    let [figures] = rig.interleave(&commands(rig)?, |binary| {
        let mut run = hold(rig, binary, binary.home.path())?;
        run.args(["--redis", &rig.redis.url(), "--parallel", "64", "--inputs"]).arg(inputs.path());
        // Each run starts with an empty stream of events.
        run.env("PENSTOCK_NAMESPACE", rig.fresh_name());
        let (results, seconds) = timed(&mut run)?;
        let done = results.lines().filter(|line| line.starts_with(r#"{"ok""#)).count();
        ensure!(done == CALLS, "{binary} finished {done} of {CALLS} calls");
        Ok([CALLS as f64 / seconds])
    })?;
    Ok(vec![Row::new("penstock run of hold, 0 ms, --parallel 64, on Redis", "calls/s", figures)])
}

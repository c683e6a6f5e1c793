//! Five times as many requests as a lock can serve, so that four in five time out.

use std::{
    cell::RefCell,
    fmt,
    fs::File,
    io::{self, Write},
    net::TcpStream,
    path::Path,
    time::Duration,
};

use anyhow::{Result, ensure};
use penstock_benches::{Arrivals, Job, Keys, Report, Subject};
use penstock_testkit::{Process, Redis, eventually, free_port, isolated};
use serde_json::{Value, json};

use crate::{
    entrant::{Entrant, PENSTOCK},
    programs::Program,
    rig::Rig,
    table::{Bound::AtLeast, Figure, Row},
};

const REQUESTS: Entrant = PENSTOCK.running(Subject::Requests);
const MAX_ROUNDS: u32 = 3;
const PER_SECOND: u32 = 1_000;
const HOLD_MS: u64 = 40;
const TIMEOUT: Duration = Duration::from_secs(5);
/// By default a server takes 4,160 calls for each lock. With waits of 5 s it would refuse the rest at once, and
/// so be spared their timeouts.
const SERVE_TIMEOUT: Duration = Duration::from_secs(3);

const OPEN_LENGTH: Duration = Duration::from_secs(10);
const CLOSED_LENGTH: Duration = Duration::from_secs(5);
/// Enough for a rate's burst to be spent.
const CLOSED_LEAD_IN: Duration = Duration::from_secs(1);
/// Enough that somebody waits under each key.
const CLOSED_TASKS: u32 = 60;

struct Case {
    label: &'static str,
    /// For `penstock serve`, the name that the activity gives.
    lock: &'static str,
    keys: Keys,
    spec: fn() -> Value,
}

const PLAIN: Case = Case { label: "8 permits", lock: "database", keys: Keys::None, spec: || json!({"maxLocks": 8}) };
const KEYED: Case = Case {
    label: "20 keys under a total of 8",
    lock: "tenants",
    keys: Keys::InTurn(20),
    spec: || json!({"maxLocks": 8, "maxTotal": 8}),
};
const RATE: Case = Case {
    label: "a rate of 200 a second",
    spec: || json!({"maxLocks": 100, "rates": [{"name": "requests", "limit": 200, "periodSeconds": 1, "burst": 20}]}),
    ..PLAIN
};

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.label)
    }
}

pub fn library(rig: &Rig) -> Result<Vec<Row>> {
    measure(rig, "acquires", &[PLAIN, KEYED, RATE], TIMEOUT, |job| rig.run(&REQUESTS, &[job]))
}

pub fn serve(rig: &Rig) -> Result<Vec<Row>> {
    let home = tempfile::tempdir()?;
    measure(rig, "calls to penstock serve", &[PLAIN, KEYED], SERVE_TIMEOUT, |job| {
        let (_server, address) = start_server(rig, &job.url, home.path())?;
        rig.run(&REQUESTS, &[Job { server: Some(address), ..job }])
    })
}

fn measure(
    rig: &Rig,
    what: &str,
    cases: &[Case],
    timeout: Duration,
    run: impl Fn(Job) -> Result<Vec<Report>>,
) -> Result<Vec<Row>> {
    let faults = RefCell::new(Vec::new());
    let served_a_second = |case: &Case, lead_in: Duration, length: Duration, arrivals| {
        // A run ends with thousands still in the queue, so the next needs another Redis.
        let redis = Redis::start();
        let job = Job {
            url: redis.url(),
            name: case.lock.into(),
            keys: case.keys.clone(),
            spec: Some((case.spec)()),
            tasks: CLOSED_TASKS,
            hold_ms: HOLD_MS,
            lead_in: lead_in.as_nanos() as u64,
            arrivals,
            ..rig.job(length)
        };
        let report = Report::sum(run(job)?);
        faults.borrow_mut().extend(report.faults.iter().map(|fault| format!("{case}: {fault}")));
        anyhow::Ok(report.cycles as f64 / length.as_secs_f64())
    };
    let [shares, capacities] = rig.interleave_at_most(MAX_ROUNDS, cases, |case| {
        let capacity = served_a_second(case, CLOSED_LEAD_IN, CLOSED_LENGTH, None)?;
        // The queue grows by four fifths of the arrivals, so waits first reach the timeout after 1.25 timeouts.
        let arrivals = Arrivals { per_second: PER_SECOND, timeout };
        let served = served_a_second(case, timeout * 3 / 2, OPEN_LENGTH, Some(arrivals))?;
        Ok([100.0 * served / capacity, capacity])
    })?;
    let labels: Vec<_> = cases.iter().map(|case| case.label).collect();
    Ok(vec![
        Row::new(format!("1,000 {what} a second, 40 ms holds, {} s timeouts: served", timeout.as_secs()), "%", shares)
            .beside(Figure::new("capacity", [100.0]))
            .target_for(&labels, AtLeast(0.95), "capacity")
            .with_faults(faults.take()),
        Row::new("That capacity: served to a closed loop with no timeouts", "requests/s", capacities),
    ])
}

/// `penstock serve` of the examples at its default settings, once it is ready, and its address.
fn start_server(rig: &Rig, redis: &str, home: &Path) -> Result<(Process, String)> {
    let (address, log) = (format!("127.0.0.1:{}", free_port()), home.join("log"));
    let mut serve = isolated(rig.programs.path(Program::Penstock)?);
    serve.arg("serve").arg(rig.programs.path(Program::Components)?.join("examples.wasm"));
    serve.args(["--redis", redis, "--listen", &address]).stderr(File::create(&log)?);
    serve.env("PENSTOCK_CACHE", home).env("PENSTOCK_OUTPUT_DIR", home.join("output"));
    let mut server = Process::spawn(&mut serve);
    eventually("the server is ready", || !server.is_running() || is_ready(&address).unwrap_or(false));
    ensure!(server.is_running(), "{serve:?} failed: {}", std::fs::read_to_string(log)?);
    Ok((server, address))
}

fn is_ready(address: &str) -> io::Result<bool> {
    let mut connection = TcpStream::connect(address)?;
    write!(connection, "GET /readyz HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n")?;
    Ok(io::read_to_string(connection)?.starts_with("HTTP/1.1 200"))
}

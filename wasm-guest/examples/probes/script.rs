//! A list of steps, so that a test can say what the guest does without a new activity.

use std::any::Any;
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use penstock_guest::state::{self, StateType};
use penstock_guest::{Context, Failure, Lock, Tracker, http, log, traced};
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Deserialize)]
pub struct Request {
    name: String,
    /// `null` names no limit.
    #[serde(default = "one")]
    max_locks: Option<u32>,
    key: Option<String>,
    weight: Option<u32>,
    priority: Option<i32>,
    timeout_ms: Option<u64>,
    under: Option<String>,
    tokens: Option<u64>,
}

fn one() -> Option<u32> {
    Some(1)
}

impl Request {
    fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_ms.unwrap_or(600_000))
    }

    fn lock(&self) -> Lock {
        let lock = Lock::new(&self.name)
            .weight(self.weight.unwrap_or(1))
            .priority(self.priority.unwrap_or(0))
            .timeout(self.timeout());
        let lock = self.max_locks.into_iter().fold(lock, Lock::max_locks);
        let lock = self.tokens.into_iter().fold(lock, |lock, amount| lock.cost("tokens", amount));
        self.key.iter().fold(lock, Lock::key)
    }

    fn tracker(&self) -> Tracker {
        Tracker::new(&self.name).timeout(self.timeout())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Acquire(Request),
    TryAcquire(Request),
    AcquireAll(Vec<Request>),
    /// Takes a permit, settles its tokens, and releases it.
    Spend(Request, u64),
    /// Settles a rate of the definition's lock of this name.
    Settle(String, String, u64),
    BackOff(Request, u64),
    BackOffNeeded(String, u64),
    ClearBackOff(Request),
    Increment(Request),
    IsBlocked(Request),
    WaitIfBlocked(Request),
    Drain(Request),
    /// Drops every permit, guard and gate. Without it they are leaked.
    Release,
    Context,
    Heartbeat(Value),
    Progress,
    Sleep(u64),
    /// Waits until this lock is free: how a test tells the guest to go on.
    Pass(String),
    UntilCancelled,
    Spin,
    Trap,
    Fail {
        retryable: bool,
        until_attempt: Option<u32>,
    },
    FailAs(String),
    Allocate(usize),
    Text(usize),
    Print(String),
    Log(String),
    Env(String),
    Connect(String),
    /// Connects, sends this many bytes, and keeps the connection among what is held.
    Open(String, usize),
    /// Connects, sends the text, ends its side, and gives all of the answer.
    Exchange(String, String),
    LookUp(String),
    Listen,
    Udp,
    Rename(PathBuf, PathBuf),
    /// Makes the second path a link to the first.
    Link(PathBuf, PathBuf),
    LogArgs,
    Traced(bool),
    DeleteState(String, String),
    DeleteStateKey(String, String, String),
    GetRunValue(String),
    SetRunValue(String, Option<Value>),
    Read(PathBuf),
    Write(PathBuf, String),
    WriteOutput(String, String),
    WriteTemp(String, String),
    GetState(String, String),
    SaveState(String, Value, String, String),
    SaveStateObject(String, Value, String),
    GetRunState,
    SetRunState(Value),
    CleanRunState,
    Http {
        url: String,
        body: Option<String>,
        timeout_ms: Option<u64>,
    },
    Repeat(u32, Value),
}

type Held = Vec<Box<dyn Any>>;

pub fn run(context: &Context, script: Vec<Step>) -> Result<Vec<Value>, Failure> {
    let mut held = Held::new();
    let results = script.into_iter().map(|step| take(context, step, &mut held)).collect();
    std::mem::forget(held);
    results
}

fn keep(held: &mut Held, result: Value, holding: impl Any) -> Value {
    held.push(Box::new(holding));
    result
}

fn take(context: &Context, step: Step, held: &mut Held) -> Result<Value, Failure> {
    Ok(match step {
        Step::Acquire(request) => request.lock().acquire().map(|p| keep(held, json!(p.token()), p))?,
        Step::TryAcquire(request) => request.lock().try_acquire().map(|p| keep(held, json!(p.is_some()), p))?,
        Step::AcquireAll(requests) => {
            let permits = penstock_guest::acquire_all(requests.iter().map(Request::lock))?;
            keep(held, permits.iter().map(|permit| permit.token()).collect(), permits)
        }
        Step::Spend(request, actual) => json!(request.lock().acquire()?.settle("tokens", actual)?),
        Step::Settle(lock, rate, actual) => json!(context.settle_of(&lock, &rate, actual)?),
        Step::BackOff(request, ms) => json!(request.lock().back_off(Duration::from_millis(ms))?),
        Step::BackOffNeeded(lock, ms) => json!(context.back_off_of(&lock, Duration::from_millis(ms))?),
        Step::ClearBackOff(request) => json!(request.lock().clear_back_off()?),
        Step::Increment(request) => {
            let guard = match &request.under {
                Some(parent) => request.tracker().increment_under(parent)?,
                None => request.tracker().increment()?,
            };
            keep(held, json!(guard.id()), guard)
        }
        Step::IsBlocked(request) => json!(request.tracker().is_blocked()?),
        Step::WaitIfBlocked(request) => json!(request.tracker().wait_if_blocked()?),
        Step::Drain(request) => request.tracker().drain().map(|gate| keep(held, json!(gate.token()), gate))?,
        Step::Release => json!(std::mem::take(held).len()),
        Step::Context => json!({
            "activity": context.activity_name(),
            "attempt": context.attempt(),
            "workflow_id": context.workflow_id(),
            "run_id": context.run_id(),
            "token": context.token(),
            "ms_left": context.deadline().and_then(|at| at.duration_since(SystemTime::now()).ok()).map(|d| d.as_millis()),
        }),
        Step::Heartbeat(progress) => json!(context.heartbeat(&progress)?),
        Step::Progress => json!(context.progress::<Value>()?),
        Step::Sleep(ms) => json!(std::thread::sleep(Duration::from_millis(ms))),
        Step::Pass(name) => json!(Lock::new(name).max_locks(1).acquire()?.token()),
        Step::UntilCancelled => {
            while !context.is_cancelled() {
                std::thread::sleep(Duration::from_millis(5));
            }
            json!("cancelled")
        }
        Step::Spin => spin(),
        Step::Trap => panic!("trapped on purpose"),
        Step::Fail { retryable, until_attempt } => json!(fail(context, retryable, until_attempt)?),
        Step::FailAs(kind) => {
            return Err(Failure::permanent("failed on purpose\u{1b}[2J").with_kind(kind));
        }
        Step::Allocate(mebibytes) => {
            json!(black_box(Vec::<u8>::with_capacity(mebibytes << 20)).capacity())
        }
        Step::Text(bytes) => json!("x".repeat(bytes)),
        Step::Print(text) => json!(println!("{text}")),
        Step::Log(message) => json!(outer(&message)),
        Step::Env(name) => json!(std::env::var(name).ok()),
        Step::Connect(address) => json!(TcpStream::connect(address).is_ok()),
        Step::Open(address, bytes) => {
            let mut stream = TcpStream::connect(address)?;
            stream.write_all(&vec![b'x'; bytes])?;
            keep(held, Value::Null, stream)
        }
        Step::Exchange(address, text) => {
            let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
            stream.write_all(text.as_bytes())?;
            stream.shutdown(std::net::Shutdown::Write)?;
            stream.read_to_string(&mut answer)?;
            json!(answer)
        }
        Step::LookUp(name) => json!((name.as_str(), 0).to_socket_addrs().is_ok()),
        Step::Listen => json!(TcpListener::bind("127.0.0.1:0").is_ok()),
        Step::Udp => json!(UdpSocket::bind("127.0.0.1:0").is_ok()),
        Step::Rename(from, to) => json!(std::fs::rename(from, to)?),
        #[allow(deprecated, reason = "its successor is not stable on WASI")]
        Step::Link(target, link) => json!(std::fs::soft_link(target, link)?),
        Step::LogArgs => json!(context.log_args()),
        Step::Traced(succeed) => json!(fallible(succeed).is_ok()),
        Step::DeleteState(id, kind) => json!(state::delete_state(&id, state_type(&kind))?),
        Step::DeleteStateKey(key, id, kind) => json!(state::delete_state_key(&key, &id, state_type(&kind))?),
        Step::GetRunValue(key) => json!(state::get_run_value::<Value>(&key)?),
        Step::SetRunValue(key, Some(value)) => json!(state::set_run_value(&key, &value)?),
        Step::SetRunValue(key, None) => json!(state::remove_run_value(&key)?),
        Step::Read(path) => json!(std::fs::read_to_string(path)?),
        Step::Write(path, text) => write(path, &text)?,
        Step::WriteOutput(name, text) => write(context.output_path()?.join(name), &text)?,
        Step::WriteTemp(name, text) => write(context.temp_path()?.join(name), &text)?,
        Step::GetState(id, kind) => state::get_state(&id, state_type(&kind))?,
        Step::SaveState(key, value, id, kind) => {
            json!(state::save_state(&key, &value, &id, state_type(&kind))?)
        }
        Step::SaveStateObject(id, object, kind) => state::save_state_object(&id, &object, state_type(&kind))?,
        Step::GetRunState => {
            let state = state::get_run_state::<Value>()?;
            json!({"workflow_args": state.workflow_args, "last_updated": state.last_updated})
        }
        Step::SetRunState(arguments) => json!(state::set_run_state(&arguments)?),
        Step::CleanRunState => json!(state::clean_run_state()),
        Step::Http { url, body, timeout_ms } => {
            let request = body.map_or_else(|| http::get(&url), |body| http::post(&url).body(body));
            json!(request.timeout(Duration::from_millis(timeout_ms.unwrap_or(60_000))).send()?.text()?)
        }
        Step::Repeat(times, step) => {
            (0..times).try_fold(Value::Null, |_, _| take(context, Step::deserialize(&step)?, held))?
        }
    })
}

pub fn spin() -> ! {
    loop {
        black_box(());
    }
}

pub fn fail(context: &Context, retryable: bool, until_attempt: Option<u32>) -> Result<u32, Failure> {
    let attempt = context.attempt();
    let message = format!("failed on attempt {attempt}");
    match until_attempt {
        Some(enough) if attempt >= enough => Ok(attempt),
        _ if retryable => Err(Failure::retryable(message)),
        _ => Err(Failure::permanent(message)),
    }
}

fn write(path: PathBuf, text: &str) -> Result<Value, Failure> {
    std::fs::write(&path, text)?;
    Ok(json!(path))
}

fn state_type(name: &str) -> StateType {
    if name == "credentials" { StateType::Credentials } else { StateType::Workflows }
}

#[traced]
fn outer(message: &str) {
    inner(message);
}

#[traced(name = "renamed")]
fn inner(message: &str) {
    log::info(message, &[("rows", &3)]);
}

#[traced]
fn fallible(succeed: bool) -> Result<(), Failure> {
    succeed.then_some(()).ok_or_else(|| Failure::permanent("failed on purpose"))?;
    Ok(())
}

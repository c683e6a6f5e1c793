//! Just enough HTTP/1.1 to call the rig's API and `penstock serve`.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

pub type Connection = BufReader<TcpStream>;

/// Sends a request, and gives the answer's head and body.
pub async fn exchange(connection: &mut Connection, request: &str) -> Result<(String, String)> {
    connection.write_all(request.as_bytes()).await?;
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        ensure!(connection.read_line(&mut head).await? > 0, "the server hung up");
    }
    let mut fields = head.lines().filter_map(|line| line.split_once(": "));
    let (_, length) = fields.find(|(name, _)| name.eq_ignore_ascii_case("content-length")).context("no length")?;
    let mut body = vec![0; length.parse()?];
    connection.read_exact(&mut body).await?;
    Ok((head, String::from_utf8(body)?))
}

/// A client of `penstock serve`, with a connection for each call in flight.
pub struct FrontDoor {
    address: String,
    idle: Mutex<Vec<Connection>>,
}

impl FrontDoor {
    pub fn new(address: &str) -> Result<Self> {
        // Thousands of calls wait at once, and the usual soft limit is 1,024 files.
        let (_, hard) = getrlimit(RLIMIT_NOFILE)?;
        setrlimit(RLIMIT_NOFILE, hard.min(10_240), hard)?;
        Ok(Self { address: address.into(), idle: Mutex::default() })
    }

    /// Calls the example activity that holds a permit, with or without a key. `false` if its wait timed out.
    pub async fn call(&self, key: Option<String>, hold_ms: u64, wait: Duration) -> Result<bool> {
        let activity = if key.is_some() { "per_tenant" } else { "hold" };
        let input = json!({"ms": hold_ms, "tenant": key}).to_string();
        let request = format!(
            "POST /v1/activities/{activity}?wait={}ms HTTP/1.1\r\nHost: {}\r\nContent-Length: {}\r\n\r\n{input}",
            wait.as_millis(),
            self.address,
            input.len(),
        );
        let idle = self.idle().pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => BufReader::new(TcpStream::connect(&self.address).await?),
        };
        let (head, body) = exchange(&mut connection, &request).await?;
        self.idle().push(connection);
        let served = head.starts_with("HTTP/1.1 200");
        ensure!(served || body.contains(r#""wait_timeout""#), "{body}");
        Ok(served)
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

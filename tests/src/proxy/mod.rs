//! A loopback proxy that breaks the network between clients and one plain-text Redis.

mod frame;

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::{Condvar, Mutex};
use penstock_core::RedisConfig;

use crate::free_port;

/// Forwards faithfully until told otherwise. It closes its connections on drop.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    shared: Arc<Shared>,
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    upstream: u16,
    links: Vec<Arc<Link>>,
    stopped: bool,
    refusing: bool,
    stalled: bool,
    dropping_pushes: bool,
    /// The next request that contains this loses its reply.
    doomed_request: Option<Vec<u8>>,
    connections: usize,
    dropped_replies: usize,
    dropped_pushes: usize,
}

#[derive(Debug)]
struct Link {
    client: TcpStream,
    server: TcpStream,
    silent: AtomicBool,
    /// What the request whose reply is to be lost was recognised by.
    doomed: Mutex<Option<Vec<u8>>>,
}

impl Proxy {
    /// Starts a proxy to the loopback port `upstream`.
    pub fn to(upstream: u16) -> Self {
        let port = free_port();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).expect("bind a free port");
        let shared = Arc::<Shared>::default();
        shared.state.lock().upstream = upstream;
        let accepting = Arc::clone(&shared);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if accepting.state.lock().stopped {
                    break;
                }
                // With the server down, the client sees its connection close.
                let _ = accepting.link(client);
            }
        });
        Self { port, shared }
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// `redis://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// What a client in this process needs.
    pub fn config(&self) -> RedisConfig {
        RedisConfig::new(self.url()).expect("a valid URL")
    }

    /// Closes every open connection. New ones work.
    pub fn cut(&self) {
        self.update(|state| state.links.drain(..).for_each(|link| link.close()));
    }

    /// Closes every connection, new ones too, until [`heal`](Self::heal).
    pub fn refuse(&self) {
        self.update(|state| state.refusing = true);
        self.cut();
    }

    /// Holds all bytes back, to deliver them late after [`heal`](Self::heal).
    pub fn stall(&self) {
        self.update(|state| state.stalled = true);
    }

    /// Makes every open connection swallow all bytes for ever, without closing. New ones work.
    pub fn half_open(&self) {
        self.update(|state| state.links.iter().for_each(|link| link.silent.store(true, SeqCst)));
    }

    /// Lets the next request that contains `needle` run, then closes instead of replying.
    pub fn drop_reply_to(&self, needle: &str) {
        self.update(|state| state.doomed_request = Some(needle.into()));
    }

    /// Drops every published message until [`heal`](Self::heal). Replies still arrive.
    pub fn drop_pushes(&self) {
        self.update(|state| state.dropping_pushes = true);
    }

    /// Ends every fault, except that half-open connections stay so.
    pub fn heal(&self) {
        self.update(|state| {
            (state.refusing, state.stalled, state.dropping_pushes) = (false, false, false);
            state.doomed_request = None;
        });
    }

    /// Sends new connections to another port, as a moved DNS name does. Open ones stay.
    pub fn retarget(&self, upstream: u16) {
        self.update(|state| state.upstream = upstream);
    }

    /// How many connections have reached the server.
    pub fn connections(&self) -> usize {
        self.shared.state.lock().connections
    }

    /// How many replies [`drop_reply_to`](Self::drop_reply_to) has dropped.
    pub fn dropped_replies(&self) -> usize {
        self.shared.state.lock().dropped_replies
    }

    /// How many messages [`drop_pushes`](Self::drop_pushes) has dropped.
    pub fn dropped_pushes(&self) -> usize {
        self.shared.state.lock().dropped_pushes
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.state.lock());
        self.shared.changed.notify_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.update(|state| state.stopped = true);
        self.cut();
        self.heal();
        // Wakes the accepting thread, so that it ends.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

impl Shared {
    fn link(self: &Arc<Self>, client: TcpStream) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.refusing {
            return Ok(());
        }
        let server = TcpStream::connect((Ipv4Addr::LOCALHOST, state.upstream))?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let link = Arc::new(Link { client, server, silent: AtomicBool::new(false), doomed: Mutex::new(None) });
        state.links.push(Arc::clone(&link));
        state.connections += 1;

        let (shared, requests) = (Arc::clone(self), Arc::clone(&link));
        thread::spawn(move || {
            let _ = shared.forward_requests(&requests);
            // Only the sending half: what the client sent before it left still runs.
            requests.silent.store(false, SeqCst);
            let _ = requests.server.shutdown(Shutdown::Write);
        });
        let shared = Arc::clone(self);
        thread::spawn(move || {
            let _ = shared.forward_replies(&link);
            if !link.silent.load(SeqCst) {
                link.close();
                shared.state.lock().links.retain(|other| !Arc::ptr_eq(other, &link));
            }
        });
        Ok(())
    }

    fn forward_requests(&self, link: &Link) -> io::Result<()> {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let bytes = self.receive(link, &link.client, &mut buffer)?;
            let doomed = |needle: &mut Vec<u8>| frame::contains(bytes, needle);
            if let Some(needle) = self.state.lock().doomed_request.take_if(doomed) {
                *link.doomed.lock() = Some(needle);
            }
            (&link.server).write_all(bytes)?;
        }
    }

    fn forward_replies(&self, link: &Link) -> io::Result<()> {
        let (mut buffer, mut pending, mut passed) = (vec![0; 64 * 1024], Vec::new(), Vec::new());
        loop {
            pending.extend_from_slice(self.receive(link, &link.server, &mut buffer)?);
            let mut rest = &pending[..];
            while let Some(length) = frame::length(rest) {
                let (frame, later) = rest.split_at(length);
                rest = later;
                let mut state = self.state.lock();
                if state.dropping_pushes && frame::is_message(frame) {
                    state.dropped_pushes += 1;
                    continue;
                }
                if let Some(needle) = link.doomed.lock().take_if(|_| frame[0] != b'>') {
                    if !frame.starts_with(b"-") {
                        state.dropped_replies += 1;
                        return Ok(());
                    }
                    // The request did not run (NOSCRIPT, say), so wait for its next try.
                    state.doomed_request = Some(needle);
                }
                passed.extend_from_slice(frame);
            }
            pending.drain(..pending.len() - rest.len());
            (&link.client).write_all(&passed)?;
            passed.clear();
        }
    }

    /// The next bytes that the faults let through. The stream's end is an error.
    fn receive<'a>(&self, link: &Link, mut from: &TcpStream, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        loop {
            let count = from.read(buffer)?;
            self.changed.wait_while(&mut self.state.lock(), |state| state.stalled);
            if count == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if !link.silent.load(SeqCst) {
                return Ok(&buffer[..count]);
            }
        }
    }
}

impl Link {
    fn close(&self) {
        let _ = self.client.shutdown(Shutdown::Both);
        let _ = self.server.shutdown(Shutdown::Both);
    }
}

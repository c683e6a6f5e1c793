//! The threads that carry a proxy's bytes, and the faults that they apply.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::frame;
use super::inlet::Inlet;
use crate::free_port;

#[derive(Debug, Default)]
pub(super) struct Shared {
    pub state: Mutex<State>,
    pub changed: Condvar,
}

#[derive(Debug, Default)]
pub(super) struct State {
    pub routes: Vec<Route>,
    /// Whether the servers that replies name get routes too.
    pub follows_names: bool,
    pub links: Vec<Arc<Link>>,
    pub stopped: bool,
    pub refusing: bool,
    pub isolated: bool,
    pub stalled: bool,
    pub delay: Duration,
    /// Text that replies must not show.
    pub hidden: Vec<String>,
    /// Text in requests, and what the server gets in its place.
    pub rewrites: Vec<(String, String)>,
    pub dropping_pushes: bool,
    /// The next request that contains this loses its reply.
    pub doomed_request: Option<Vec<u8>>,
    pub connections: usize,
    pub round_trips: usize,
    /// Whether a request has passed since the last reply.
    pub is_asking: bool,
    pub dropped_replies: usize,
    pub dropped_pushes: usize,
}

/// A port of the proxy, and the server that it leads to.
#[derive(Debug)]
pub(super) struct Route {
    pub port: u16,
    pub upstream: u16,
}

#[derive(Debug)]
pub(super) struct Link {
    client: TcpStream,
    server: TcpStream,
    pub silent: AtomicBool,
    /// What the request whose reply is to be lost was recognised by.
    doomed: Mutex<Option<Vec<u8>>>,
}

impl Shared {
    /// The proxy's port for the server at `upstream`, opened on first use.
    pub fn route(self: &Arc<Self>, state: &mut State, upstream: u16) -> u16 {
        if let Some(route) = state.routes.iter().find(|route| route.upstream == upstream) {
            return route.port;
        }
        let (port, index, shared) = (free_port(), state.routes.len(), Arc::clone(self));
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).expect("bind a free port");
        state.routes.push(Route { port, upstream });
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.state.lock().stopped) {
                // With the server down, the client sees its connection close.
                let _ = shared.link(client, index);
            }
        });
        port
    }

    fn link(self: &Arc<Self>, client: TcpStream, route: usize) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.refusing || state.isolated {
            return Ok(());
        }
        let server = TcpStream::connect((Ipv4Addr::LOCALHOST, state.routes[route].upstream))?;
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
        let (mut inlet, mut pending) = (Inlet::new(&link.client), Vec::new());
        let rewrites = self.state.lock().rewrites.clone();
        loop {
            let mut bytes = self.receive(link, &mut inlet)?;
            if !rewrites.is_empty() {
                // The text may be split between two reads.
                pending.append(&mut bytes);
                while let Some(length) = frame::length(&pending) {
                    bytes.extend(pending.drain(..length));
                }
                rewrites.iter().for_each(|(text, replacement)| frame::replace(&mut bytes, text, replacement));
            }
            let doomed = |needle: &mut Vec<u8>| frame::contains(&bytes, needle);
            if let Some(needle) = self.state.lock().doomed_request.take_if(doomed) {
                *link.doomed.lock() = Some(needle);
            }
            self.state.lock().is_asking = true;
            (&link.server).write_all(&bytes)?;
        }
    }

    fn forward_replies(self: &Arc<Self>, link: &Link) -> io::Result<()> {
        let (mut inlet, mut pending, mut passed) = (Inlet::new(&link.server), Vec::new(), Vec::new());
        loop {
            pending.append(&mut self.receive(link, &mut inlet)?);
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
                state.round_trips += usize::from(std::mem::take(&mut state.is_asking));
                let start = passed.len();
                passed.extend_from_slice(frame);
                state.hidden.iter().for_each(|text| frame::blot_out(&mut passed[start..], text.as_bytes()));
                if state.follows_names {
                    frame::replace_ports(&mut passed[start..], |upstream| self.route(&mut state, upstream));
                }
            }
            pending.drain(..pending.len() - rest.len());
            (&link.client).write_all(&passed)?;
            passed.clear();
        }
    }

    /// The next bytes that the faults let through. The stream's end is an error.
    fn receive(&self, link: &Link, from: &mut Inlet<'_>) -> io::Result<Vec<u8>> {
        loop {
            let bytes = from.next(|| self.state.lock().delay)?;
            self.changed.wait_while(&mut self.state.lock(), |state| state.stalled);
            if bytes.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if !link.silent.load(SeqCst) {
                return Ok(bytes);
            }
        }
    }
}

impl Link {
    pub fn close(&self) {
        let _ = self.client.shutdown(Shutdown::Both);
        let _ = self.server.shutdown(Shutdown::Both);
    }
}

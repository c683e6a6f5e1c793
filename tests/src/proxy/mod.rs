//! A loopback proxy that breaks the network between clients and plain-text Redis servers.

mod frame;
mod gateway;
mod inlet;
mod relay;

use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub use gateway::Gateway;
use penstock_core::RedisConfig;

use self::relay::{Shared, State};
use crate::Topology;

/// Forwards faithfully until told otherwise. It closes its connections on drop.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    url: String,
    shared: Arc<Shared>,
}

impl Proxy {
    /// Starts a proxy to the loopback port `upstream`.
    pub fn to(upstream: u16) -> Self {
        let shared = Arc::<Shared>::default();
        let port = shared.route(&mut shared.state.lock(), upstream);
        Self { port, url: format!("redis://127.0.0.1:{port}"), shared }
    }

    /// Starts a proxy to every server of `topology`. Where a Sentinel or a Cluster node names a server, the
    /// client is given the proxy's port for it, so that all its connections share each fault.
    pub fn in_front_of(topology: &Topology) -> Self {
        let shared = Arc::<Shared>::default();
        let mut state = shared.state.lock();
        state.follows_names = true;
        let entrances = if topology.sentinels().is_empty() { &topology.servers()[..1] } else { topology.sentinels() };
        let url = entrances.iter().fold(topology.url().to_owned(), |url, server| {
            url.replace(&format!(":{}", server.port()), &format!(":{}", shared.route(&mut state, server.port())))
        });
        let port = state.routes[0].port;
        drop(state);
        Self { port, url, shared }
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL that leads through the proxy, without credentials.
    pub fn url(&self) -> String {
        self.url.clone()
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

    /// Makes bytes take `one_way` longer in each direction, until [`heal`](Self::heal).
    pub fn delay(&self, one_way: Duration) {
        self.update(|state| state.delay = one_way);
    }

    /// Overwrites `text` in every later reply, as if the server lacked that field.
    pub fn hide(&self, text: &str) {
        self.update(|state| state.hidden.push(text.to_owned()));
    }

    /// Makes every open connection swallow all bytes for ever, without closing. New ones work.
    pub fn half_open(&self) {
        self.update(|state| state.links.iter().for_each(|link| link.silent.store(true, SeqCst)));
    }

    /// Makes open connections [half-open](Self::half_open) and closes new ones, until [`rejoin`](Self::rejoin).
    /// [`heal`](Self::heal) does not end it, so it can overlap other faults.
    pub fn isolate(&self) {
        self.update(|state| state.isolated = true);
        self.half_open();
    }

    /// Ends [`isolate`](Self::isolate) for new connections.
    pub fn rejoin(&self) {
        self.update(|state| state.isolated = false);
    }

    /// Replaces `text` in the requests of later connections. The result must still be RESP.
    pub fn rewrite(&self, text: &str, replacement: &str) {
        self.update(|state| state.rewrites.push((text.to_owned(), replacement.to_owned())));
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
            (state.delay, state.doomed_request) = (Duration::ZERO, None);
        });
    }

    /// Sends new connections to another port, as a moved DNS name does. Open ones stay.
    pub fn retarget(&self, upstream: u16) {
        self.update(|state| state.routes[0].upstream = upstream);
    }

    /// How many connections have reached the server.
    pub fn connections(&self) -> usize {
        self.shared.state.lock().connections
    }

    /// How often replies have followed requests. With a [`delay`](Self::delay), requests that do not wait for each
    /// other's replies count as one.
    pub fn round_trips(&self) -> usize {
        self.shared.state.lock().round_trips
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
        // Wakes the accepting threads, so that they end.
        let ports: Vec<_> = self.shared.state.lock().routes.iter().map(|route| route.port).collect();
        for port in ports {
            let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, port));
        }
    }
}

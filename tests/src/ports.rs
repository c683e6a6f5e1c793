//! Loopback ports that no other test will take, even while their server is down.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;

use parking_lot::Mutex;

/// Below the ephemeral range, so the kernel never lends one of these to an outgoing connection.
const PORTS: Range<u16> = 12_000..32_000;
const BLOCK: u16 = 100;

/// What is left of the block that this process claimed last.
static UNUSED: Mutex<Range<u16>> = Mutex::new(0..0);

/// A free loopback port, reserved until this process ends.
pub fn free_port() -> u16 {
    let mut unused = UNUSED.lock();
    loop {
        if let Some(port) = unused.find(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok()) {
            return port;
        }
        *unused = claim_block();
    }
}

/// Test processes share the range through file locks, which end with their owner.
fn claim_block() -> Range<u16> {
    let dir = std::env::temp_dir().join(format!("penstock-ports-{}", nix::unistd::getuid()));
    std::fs::create_dir_all(&dir).expect("a folder for port locks");
    let mut starts: Vec<u16> = PORTS.step_by(BLOCK.into()).collect();
    fastrand::shuffle(&mut starts);
    for start in starts {
        let file = File::create(dir.join(start.to_string())).expect("a port lock file");
        if file.try_lock().is_ok() {
            std::mem::forget(file);
            return start..start + BLOCK;
        }
    }
    panic!("every port in {PORTS:?} is reserved by a running test");
}

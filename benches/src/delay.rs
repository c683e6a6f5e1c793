//! A loopback proxy that lengthens each round trip. It sleeps on threads of its own, because tokio's timers and
//! the socket timeouts behind the testkit's proxy are only good to a millisecond or more.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

/// Starts a proxy to the port `upstream`. It lasts as long as the process, since warm JVMs stay connected to it.
pub fn start(upstream: u16, delay: Duration) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    thread::spawn(move || {
        // Linux would add 50 µs to each sleep. The threads that this one starts inherit the setting.
        #[cfg(target_os = "linux")]
        let _ = nix::sys::prctl::set_timerslack(1);
        for client in listener.incoming().flatten() {
            // After a failure the client sees its connection close.
            let _ = link(client, upstream, delay);
        }
    });
    Ok(address)
}

/// Requests take the whole delay and replies none, which a client cannot tell from half each, and saves a timer.
fn link(client: TcpStream, upstream: u16, delay: Duration) -> io::Result<()> {
    let server = TcpStream::connect((Ipv4Addr::LOCALHOST, upstream))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (client, server) = (Arc::new(client), Arc::new(server));
    let (sender, under_way) = mpsc::channel();

    // Reading goes on while earlier bytes wait, so that delays overlap as they do on a long wire.
    let (from, to) = (client.clone(), server.clone());
    thread::spawn(move || {
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(count @ 1..) = (&*from).read(&mut buffer)
            && sender.send((Instant::now() + delay, buffer[..count].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        let _ = under_way.iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            (&*to).write_all(&bytes)
        });
        to.shutdown(Shutdown::Write)
    });
    thread::spawn(move || {
        let _ = io::copy(&mut &*server, &mut &*client);
        client.shutdown(Shutdown::Both)
    });
    Ok(())
}

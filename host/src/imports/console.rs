//! Passes what a guest prints to the process's stderr, since stdout is for results. Whole lines go
//! out, so that guests do not garble each other, with control characters escaped.

use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

const MAX_LINE: usize = 8 << 10;
const LAST_WORDS: usize = 512;

#[derive(Default)]
pub(super) struct Console {
    stderr: Stream,
}

impl Console {
    pub(super) fn stdout(&self) -> Stream {
        Stream::default()
    }

    pub(super) fn stderr(&self) -> Stream {
        self.stderr.clone()
    }

    pub(super) fn last_words(&self) -> Option<String> {
        let tail = String::from_utf8_lossy(&self.stderr.0.lock().tail).into_owned();
        // A guest has no environment in which to follow Rust's advice about backtraces.
        let lines = tail.lines().map(str::trim).filter(|line| !line.is_empty() && !line.contains("RUST_BACKTRACE"));
        Some(lines.collect::<Vec<_>>().join(" ")).filter(|words| !words.is_empty())
    }
}

#[derive(Clone, Default)]
pub(super) struct Stream(Arc<Mutex<Lines>>);

#[derive(Default)]
struct Lines {
    unfinished: Vec<u8>,
    tail: Vec<u8>,
}

impl Lines {
    fn push(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(&bytes[bytes.len().saturating_sub(LAST_WORDS)..]);
        self.tail.drain(..self.tail.len().saturating_sub(LAST_WORDS));
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.unfinished.extend_from_slice(piece);
            if piece.ends_with(b"\n") || self.unfinished.len() >= MAX_LINE {
                self.print();
            }
        }
    }

    fn print(&mut self) {
        let line = String::from_utf8_lossy(&self.unfinished);
        let columns: Vec<_> = line.trim_end_matches(['\r', '\n']).split('\t').map(penstock_core::printable).collect();
        // A closed stderr is no reason to fail the guest.
        let _ = io::stderr().write_all((columns.join("\t") + "\n").as_bytes());
        self.unfinished.clear();
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        if !self.unfinished.is_empty() {
            self.print();
        }
    }
}

impl IsTerminal for Stream {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Stream {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }
}

impl OutputStream for Stream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.0.lock().push(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_LINE)
    }
}

#[async_trait::async_trait]
impl Pollable for Stream {
    async fn ready(&mut self) {}
}

impl tokio::io::AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.lock().push(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

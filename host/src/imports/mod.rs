//! What a guest can call: one module for each interface.

mod console;
mod context;
mod files;
pub(crate) mod http;
mod limits;
mod locks;
mod state;
mod trackers;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use bindings::GuestPre;
pub(crate) use bindings::exports::penstock::activity::activities;
use bindings::penstock::activity as wit;
pub(crate) use bindings::penstock::activity::types;
use wasmtime::component::{HasSelf, Linker, ResourceTable};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use crate::holdings::Holding;
use crate::scope::{DEFAULT_WAIT, LONGEST_WAIT, Scope, unless};
use crate::{Call, Error, Result};

/// Bounds the host memory that a guest can tie up in files, streams and the like.
const MAX_RESOURCES: usize = 16_384;

mod bindings {
    wasmtime::component::bindgen!({
        path: "../wit",
        world: "guest",
        imports: { "penstock:activity/context": trappable, default: async | trappable },
        exports: { default: async },
        with: {
            "penstock:activity/locks.permit": super::Lent,
            "penstock:activity/trackers.guard": super::Lent,
            "penstock:activity/trackers.gate": super::Lent,
            "penstock:activity/context.span": super::context::OpenSpan,
        },
    });
}

/// The outer error traps the guest; the inner one is given to it.
type Reply<T> = wasmtime::Result<Result<T, types::Failure>>;

/// The host's side of one instance.
pub(crate) struct Guest {
    /// None while the component is asked for its definitions.
    scope: Option<Arc<Scope>>,
    attempt: u32,
    tokens: Vec<u64>,
    table: ResourceTable,
    /// Made at first use, which many calls never reach.
    wasi: Option<(WasiCtx, console::Console)>,
    http: WasiHttpCtx,
    sender: http::Sender,
    spans: context::Spans,
    pub limits: limits::Limits,
}

/// A guest's handle on a permit, guard or gate. It still answers after the release.
pub struct Lent {
    holding: Option<Holding>,
    token: u64,
    id: String,
}

impl Guest {
    pub(crate) fn idle(memory_limit: usize) -> Self {
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_RESOURCES);
        Self {
            scope: None,
            attempt: 0,
            tokens: Vec::new(),
            table,
            wasi: None,
            http: WasiHttpCtx::new(),
            sender: http::Sender(None),
            spans: context::Spans::default(),
            limits: limits::Limits::new(memory_limit),
        }
    }

    pub(crate) fn for_call(call: &Call) -> Self {
        Self {
            scope: Some(call.scope.clone()),
            attempt: call.attempt,
            tokens: call.tokens.clone(),
            ..Self::idle(call.scope.host().settings.memory_limit)
        }
    }

    /// The end of what it wrote to stderr, which for a panic is the reason.
    pub(crate) fn last_words(&self) -> Option<String> {
        self.wasi.as_ref()?.1.last_words()
    }

    fn scope(&self) -> wasmtime::Result<Arc<Scope>> {
        self.scope.clone().ok_or_else(|| wasmtime::Error::msg("it used an import while no call was in progress"))
    }

    async fn release(&mut self, handle: &wasmtime::component::Resource<Lent>) -> wasmtime::Result<()> {
        if let Some(holding) = self.table.get_mut(handle)?.holding.take() {
            holding.release().await;
        }
        Ok(())
    }

    async fn discard(&mut self, handle: wasmtime::component::Resource<Lent>) -> wasmtime::Result<()> {
        self.release(&handle).await?;
        self.table.delete(handle)?;
        Ok(())
    }
}

impl types::Host for Guest {}

impl WasiView for Guest {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        let (ctx, _) = self.wasi.get_or_insert_with(|| {
            let console = console::Console::default();
            let mut wasi = WasiCtx::builder();
            wasi.stdout(console.stdout()).stderr(console.stderr());
            wasi.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
            if let Some(scope) = &self.scope {
                wasi.envs(&scope.host().settings.env);
            }
            (wasi.build(), console)
        });
        WasiCtxView { ctx, table: &mut self.table }
    }
}

impl WasiHttpView for Guest {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        if self.sender.0.is_none() {
            self.sender.0 = self.scope.clone();
        }
        WasiHttpCtxView { ctx: &mut self.http, table: &mut self.table, hooks: &mut self.sender }
    }
}

pub(crate) fn linker(engine: &wasmtime::Engine) -> wasmtime::Result<Linker<Guest>> {
    let mut linker = Linker::new(engine);
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
    bindings::Guest::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest)?;
    files::replace_preopens(&mut linker)?;
    Ok(linker)
}

fn reply<T>(result: Result<T>) -> Reply<T> {
    Ok(result.map_err(Error::into_guest))
}

fn timeout(ms: Option<u64>) -> Duration {
    ms.map_or(DEFAULT_WAIT, Duration::from_millis).min(LONGEST_WAIT)
}

/// A guest's wait on a lock or a tracker. Cancellation ends it, so the guest can use its grace period.
async fn wait<T>(scope: &Scope, work: impl Future<Output = Result<T>>) -> Result<T> {
    scope.host().engine.slots.lending(unless(scope.cancelled(), work)).await
}

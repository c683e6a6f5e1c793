//! Takes a safeguard out. Penstock has no switch for that, so the proxy edits what its clients send.

use clap::ValueEnum;
use penstock_testkit::Proxy;

#[derive(Clone, Copy, ValueEnum)]
pub enum Safeguard {
    /// An empty Redis holds grants back
    EmptyHoldBack,
    /// A hold-back covers the default lease, however short the requester's is
    DefaultLease,
    /// A Redis that denies INFO is refused
    InfoRequired,
}

impl Safeguard {
    pub fn remove(self, proxy: &Proxy) {
        // The library's length has gone ahead of it, and must stay right.
        let edit_lua = |code: &str, flawed: &str| proxy.rewrite(code, &format!("{flawed:0$}", code.len()));
        match self {
            Self::EmptyHoldBack => edit_lua("max(now - server.intact_for(), 1), now", "0, 0"),
            Self::DefaultLease => edit_lua("max(lease, DEFAULT_LEASE)", "lease"),
            Self::InfoRequired => {
                edit_lua("if not run_id then return", "run_id = run_id or '' --");
                proxy.rewrite("INFO\r\n$6\r\nmemory", "ECHO\r\n$27\r\nmaxmemory_policy:noeviction");
            }
        }
    }
}

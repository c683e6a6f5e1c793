//! The bytes that go to the rules and come back. lua/layout.lua has the same for Lua.

mod bytes;
mod call;
mod reply;
mod stored;

pub use self::{
    call::write_call,
    reply::{Reply, notices, pushed_view, read_reply},
};

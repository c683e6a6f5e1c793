//! The first call to a server, which shows how the rules can be run there.

use redis::{Cmd, Value, cmd};

use super::{
    fault::{Fault, Remedy},
    keys::Partition,
    node::Node,
};
use crate::proto::{lane::Call, lua::RULES, wire};

/// How the rules are run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Via {
    Function,
    Script,
    /// With its text, which Redis then keeps.
    NewScript,
}

impl Via {
    pub fn command(self, call: &Call, partition: &Partition) -> Cmd {
        let mut command = Cmd::with_capacity(8 + 4 * call.requests.len(), 256 + 192 * call.requests.len());
        match self {
            Self::Function => command.arg("FCALL").arg(&RULES.name),
            Self::Script => command.arg("EVALSHA").arg(&RULES.script_hash),
            Self::NewScript => command.arg("EVAL").arg(&RULES.script),
        };
        wire::write_call(|arg| _ = command.arg(arg), partition, call.nonce, &call.header, &call.ops());
        command
    }
}

/// Functions may be denied, unknown, or impossible to load just now. A refusal that has another cause comes again
/// with the script.
pub(super) async fn handshake(node: &Node, call: &Call, partition: &Partition) -> Result<(Via, Value), Fault> {
    let send = async |via: Via| node.send(&via.command(call, partition)).await;
    let mut reply = send(Via::Function).await;
    if reply.as_ref().is_err_and(|fault| fault.remedy == Remedy::Reload) {
        // Another client may be first, so only the next call tells.
        drop(node.send(cmd("FUNCTION").arg("LOAD").arg(&RULES.library)).await);
        reply = send(Via::Function).await;
    }
    match reply {
        Err(fault) if matches!(fault.remedy, Remedy::Reload | Remedy::None) => {}
        reply => return Ok((Via::Function, reply?)),
    }
    match send(Via::Script).await {
        Err(fault) if fault.remedy == Remedy::Reload => Ok((Via::Script, send(Via::NewScript).await?)),
        reply => Ok((Via::Script, reply?)),
    }
}

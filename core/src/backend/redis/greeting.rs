//! The first calls to a server: how the rules can be run there.

use std::time::Instant;

use redis::{Cmd, Value, cmd};

use super::{
    batch::Batch,
    fault::{Fault, Remedy},
    history::{Header, History, ReplyHeader},
    keys::Partition,
    node::Node,
    source::RULES,
};

/// How the rules are run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Via {
    Function,
    Script,
    /// With its text, which Redis then keeps.
    NewScript,
}

impl Via {
    /// A command that needs only its keys and arguments.
    pub fn command(self, requests: usize) -> Cmd {
        let mut command = Cmd::with_capacity(8 + 4 * requests, 256 + 192 * requests);
        match self {
            Self::Function => command.arg("FCALL").arg(&RULES.name),
            Self::Script => command.arg("EVALSHA").arg(&RULES.script_hash),
            Self::NewScript => command.arg("EVAL").arg(&RULES.script),
        };
        command
    }
}

pub(super) struct Greeting<'a> {
    pub node: &'a Node,
    pub partition: &'a Partition,
    pub history: &'a mut History,
    /// As [`Header::upgrade`].
    pub upgrade: bool,
}

impl Greeting<'_> {
    /// Functions may be denied, unknown, or impossible to load just now. A refusal that has another cause comes
    /// again with the script.
    pub async fn run(mut self) -> Result<(Via, ReplyHeader), Fault> {
        let mut called = self.call(Via::Function).await;
        if called.as_ref().is_err_and(|fault| fault.remedy == Remedy::Reload) {
            // Another client may be first, so only the next call tells.
            drop(self.node.send(cmd("FUNCTION").arg("LOAD").arg(&RULES.library)).await);
            called = self.call(Via::Function).await;
        }
        match called {
            Err(fault) if matches!(fault.remedy, Remedy::Reload | Remedy::None) => {}
            called => return Ok((Via::Function, called?)),
        }
        match self.call(Via::Script).await {
            Err(fault) if fault.remedy == Remedy::Reload => Ok((Via::Script, self.call(Via::NewScript).await?)),
            called => Ok((Via::Script, called?)),
        }
    }

    async fn call(&mut self, via: Via) -> Result<ReplyHeader, Fault> {
        let (batch, mut command) = (Batch::default(), via.command(0));
        self.history.meet();
        let header = Header { upgrade: self.upgrade, ..self.history.header(Instant::now()) };
        batch.write(&mut command, self.partition, &header);
        match self.node.send(&command).await? {
            Value::BulkString(reply) => batch.read(&reply).map(|reply| reply.header),
            _ => None,
        }
        .ok_or_else(|| self.node.garbled())
    }
}

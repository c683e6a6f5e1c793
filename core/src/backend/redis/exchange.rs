//! One call of the script, and the wait for replicas that may follow it.

use redis::{Cmd, Value, cmd};

use super::{
    fault::{Fault, Remedy},
    node::{Node, SILENCE},
};

/// How long replicas get to confirm. It must stay below `SILENCE`.
const WAIT_MILLIS: u128 = SILENCE.as_millis() / 2;

/// Redis's reply, and if replicas were wanted, how many have it.
pub(super) type Answer = Result<(Value, Option<Result<u64, Fault>>), Fault>;

pub(super) async fn exchange(node: &Node, command: Cmd, replicas: u8, wakes_others: bool) -> Answer {
    let reply = if wakes_others { node.send_answered_last(command).await? } else { node.send(&command).await? };
    if replicas == 0 {
        return Ok((reply, None));
    }
    match Box::pin(node.query(cmd("WAIT").arg(replicas).arg(WAIT_MILLIS as u64))).await {
        Err(fault) if fault.remedy == Remedy::None => {
            let address = &node.address;
            let message =
                format!("minReplicas needs WAIT, which Redis at {address} denies: allow it, or set minReplicas to 0");
            Ok((reply, Some(Err(Fault::rejected(message)))))
        }
        confirmed => Ok((reply, Some(Ok(confirmed?)))),
    }
}

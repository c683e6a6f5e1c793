//! Connections to single servers.

use std::{
    collections::HashMap,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, PushInfo, PushKind, Value, aio::MultiplexedConnection, cmd};
use tokio::sync::watch;

use super::{
    config::{Address, RedisConfig},
    dial::{Driver, Login, dial},
    fault::{Fault, Remedy},
    keys::Channel,
};
use crate::{
    ResourceId, Update,
    proto::{session::Event, wire},
    session::SharedSession,
};

/// Whom pushes are for, once there is someone.
pub(super) type Listener = Arc<OnceLock<Weak<SharedSession>>>;

/// How long Redis may be silent before the connection counts as dead.
pub(super) const SILENCE: Duration = Duration::from_secs(2);

/// Far more commands than a client has under way. In a full buffer, a later one could overtake an earlier.
const MAX_UNSENT: usize = 1 << 16;

/// One multiplexed connection, which carries both commands and pushes.
pub(super) struct Node {
    pub address: Address,
    /// What `HELLO` said: `server`, `version`, `mode` and `role` among others.
    pub hello: HashMap<String, String>,
    /// What `INFO memory` said.
    pub memory: Result<HashMap<String, String>, Fault>,
    lacks_sharded_channels: AtomicBool,
    connection: MultiplexedConnection,
    dead: watch::Sender<bool>,
    _driver: Driver,
}

/// The answer to a subscription.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subscribed {
    Yes,
    /// At the second attempt, so commands that were sent after the first have overtaken it.
    Late,
    /// Newer servers refuse one while they are over `maxmemory`.
    OutOfMemory,
}

impl Node {
    pub async fn open(
        config: &RedisConfig,
        address: &Address,
        login: Login,
        listener: Listener,
    ) -> Result<Self, Fault> {
        let dead = watch::Sender::new(false);
        let on_push = {
            let dead = dead.clone();
            move |push| {
                receive(&listener, &dead, push);
                Ok::<_, ()>(())
            }
        };
        let options = AsyncConnectionConfig::new()
            .set_response_timeout(Some(SILENCE))
            .set_pipeline_buffer_size(MAX_UNSENT)
            .set_push_sender(on_push);
        let (mut connection, driver) = dial(config, address, login, options, SILENCE).await?;
        let mut questions = redis::pipe();
        questions.cmd("HELLO").arg(3).cmd("INFO").arg("memory");
        let failed = |error| Fault::of(address, &error);
        let answers = connection.send_packed_commands(&questions, 0, 2).await.map_err(failed)?;
        let [hello, info] = <[Value; 2]>::try_from(answers).map_err(|_| Fault::garbled(address))?;
        Ok(Self {
            address: address.clone(),
            hello: fields(hello.extract_error().map_err(failed)?),
            memory: match info.extract_error() {
                Ok(info) => Ok(info_fields(&String::from_redis_value(info).unwrap_or_default())),
                Err(error) if matches!(error.code(), Some("ERR" | "NOPERM")) => Err(Fault::anonymous(address)),
                Err(error) => Err(failed(error)),
            },
            lacks_sharded_channels: AtomicBool::new(false),
            connection,
            dead,
            _driver: driver,
        })
    }

    pub fn said(&self, field: &str) -> &str {
        self.hello.get(field).map_or("", String::as_str)
    }

    /// Sends a command. A fault that condemns the connection condemns it for all its users.
    pub async fn send(&self, command: &Cmd) -> Result<Value, Fault> {
        self.checked(self.connection.clone().send_packed_command(command).await)
    }

    /// Where the server has no sharded channels, it is by the plain one of that name, to which the rules then publish.
    pub async fn subscribe(&self, channel: String) -> Result<Subscribed, Fault> {
        let was_unknown = !self.lacks_sharded_channels();
        if was_unknown {
            match self.connection.clone().send_packed_command(cmd("SSUBSCRIBE").arg(&channel)).await {
                Ok(refusal)
                    if is_refusal(&refusal)
                        && self.said("mode") != "cluster"
                        && self.refuses_spublish(&channel).await =>
                {
                    self.lacks_sharded_channels.store(true, Ordering::Relaxed);
                }
                reply => return self.subscribed(reply, Subscribed::Yes),
            }
        }
        let reply = self.connection.clone().send_packed_command(cmd("SUBSCRIBE").arg(channel)).await;
        self.subscribed(reply, if was_unknown { Subscribed::Late } else { Subscribed::Yes })
    }

    fn subscribed(&self, reply: redis::RedisResult<Value>, how: Subscribed) -> Result<Subscribed, Fault> {
        match reply {
            Ok(Value::ServerError(error)) if error.code() == "OOM" => Ok(Subscribed::OutOfMemory),
            reply => self.checked(reply).map(|_| how),
        }
    }

    /// The rules publish on a plain channel only if this is so. Nobody listens on the channel that is tried.
    async fn refuses_spublish(&self, beside: &str) -> bool {
        let mut publish = cmd("SPUBLISH");
        publish.arg(format!("{beside}:probe")).arg("");
        self.connection.clone().send_packed_command(&publish).await.is_ok_and(|reply| is_refusal(&reply))
    }

    /// As far as subscribing has shown.
    pub fn lacks_sharded_channels(&self) -> bool {
        self.lacks_sharded_channels.load(Ordering::Relaxed)
    }

    fn checked(&self, reply: redis::RedisResult<Value>) -> Result<Value, Fault> {
        let reply = reply.and_then(|reply| match reply {
            Value::ServerError(error) => Err(error.into()),
            reply => Ok(reply),
        });
        reply.map_err(|error| self.suffer(Fault::of(&self.address, &error)))
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Fault> {
        T::from_redis_value(self.send(command).await?).map_err(|_| self.garbled())
    }

    pub fn garbled(&self) -> Fault {
        self.suffer(Fault::garbled(&self.address))
    }

    fn suffer(&self, fault: Fault) -> Fault {
        if fault.remedy == Remedy::Reconnect {
            self.kill();
        }
        fault
    }

    pub fn kill(&self) {
        self.dead.send_replace(true);
    }

    pub fn is_dead(&self) -> bool {
        *self.dead.borrow()
    }

    pub async fn died(&self) -> Fault {
        drop(self.dead.subscribe().wait_for(|dead| *dead).await);
        Fault::unreachable(&self.address, "the connection ended")
    }
}

/// A service says of a command that it lacks either that it is unknown, or like Memorystore, that it is denied.
fn is_refusal(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(error) if ["ERR", "NOPERM"].contains(&error.code()))
}

/// The plain fields of a map reply.
pub(super) fn fields(reply: Value) -> HashMap<String, String> {
    let pairs = reply.into_map_iter().into_iter().flatten();
    pairs
        .filter_map(|(name, value)| Some((String::from_redis_value(name).ok()?, String::from_redis_value(value).ok()?)))
        .collect()
}

pub(super) fn info_fields(info: &str) -> HashMap<String, String> {
    info.lines()
        .filter_map(|line| line.split_once(':'))
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .collect()
}

fn receive(listener: &Listener, dead: &watch::Sender<bool>, push: PushInfo) {
    match (push.kind, push.data.as_slice()) {
        (PushKind::SMessage | PushKind::Message, [Value::BulkString(channel), Value::BulkString(message)]) => {
            deliver(listener, channel, message);
        }
        // We never leave a channel, so its slot has moved. A new connection gets everything in order again.
        (PushKind::SUnsubscribe | PushKind::Disconnection, _) => {
            dead.send_replace(true);
        }
        _ => {}
    }
}

/// Passes on what the rules publish.
fn deliver(listener: &Listener, channel: &[u8], message: &[u8]) -> Option<()> {
    let session = listener.get()?.upgrade()?;
    match Channel::of(channel)? {
        Channel::To => session.with(|state, now| {
            wire::notices(message)
                .for_each(|(serial, notice)| state.session.handle(Event::Noticed(serial, notice), now));
        }),
        Channel::Views => {
            let (path, view) = wire::pushed_view(message)?;
            session.with(|state, now| state.pushed(path, &view, now));
        }
        Channel::Changes => session.announce(Update::Changed(ResourceId::from_path(str::from_utf8(message).ok()?)?)),
    }
    Some(())
}

type Slot = Arc<tokio::sync::Mutex<Option<Arc<Node>>>>;

/// At most one live connection to each server.
#[derive(Default)]
pub(super) struct Nodes(Mutex<HashMap<Address, Slot>>);

impl Nodes {
    pub async fn get(
        &self,
        address: &Address,
        open: impl Future<Output = Result<Node, Fault>>,
    ) -> Result<Arc<Node>, Fault> {
        let slot = self.0.lock().entry(address.clone()).or_default().clone();
        let mut slot = slot.lock().await;
        slot.take_if(|node| node.is_dead());
        match &*slot {
            Some(node) => Ok(node.clone()),
            None => Ok(slot.insert(Arc::new(open.await?)).clone()),
        }
    }

    /// Ends the connections to servers that `keep` refuses.
    pub fn retain(&self, keep: impl Fn(&Address) -> bool) {
        self.0.lock().retain(|address, slot| {
            // One that is being opened stays, to be ended next time.
            let Some(slot) = (!keep(address)).then(|| slot.try_lock().ok()).flatten() else {
                return true;
            };
            slot.iter().for_each(|node| node.kill());
            false
        });
    }
}

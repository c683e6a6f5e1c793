//! Connections to single servers.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redis::{
    AsyncConnectionConfig, ClientTlsConfig, Cmd, ConnectionAddr, FromRedisValue, IntoConnectionInfo, ProtocolVersion,
    PushInfo, PushKind, RedisConnectionInfo, TlsCertificates, Value, aio::MultiplexedConnection, io::tcp::TcpSettings,
};
use tokio::sync::watch;

use super::{
    RedisConfig,
    config::Address,
    fault::{Fault, Remedy},
    keys::Channel,
    wire,
};
use crate::{ResourceId, session::Session};

/// How long Redis may be silent before the connection counts as dead.
pub(super) const SILENCE: Duration = Duration::from_secs(2);

/// Far more commands than a client has under way. In a full buffer, a later one could overtake an earlier.
const MOST_UNSENT: usize = 1 << 16;

/// The session that pushes are for, once there is one.
pub(super) type Inbox = Arc<OnceLock<Weak<Session>>>;

/// One multiplexed connection, which carries both commands and pushes.
pub(super) struct Node {
    pub address: Address,
    /// What `HELLO` said: `server`, `version`, `mode` and `role` among others.
    pub hello: HashMap<String, String>,
    /// Empty where `INFO` is denied.
    pub run_id: String,
    /// Since when it has been a primary that replaced no other, if known.
    pub sole_since: Option<Instant>,
    connection: MultiplexedConnection,
    dead: watch::Sender<bool>,
}

#[derive(Clone, Copy)]
pub(super) enum Login<'a> {
    Server,
    Sentinel { username: Option<&'a str>, password: Option<&'a str> },
}

impl Node {
    pub async fn open(config: &RedisConfig, address: &Address, login: Login<'_>, inbox: Inbox) -> Result<Self, Fault> {
        let failed = |error| Fault::of_login(address, &error);
        let dead = watch::Sender::new(false);
        let on_push = {
            let dead = dead.clone();
            move |push| {
                receive(&inbox, &dead, push);
                Ok::<_, ()>(())
            }
        };
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(SILENCE))
            .set_response_timeout(Some(SILENCE))
            .set_pipeline_buffer_size(MOST_UNSENT)
            .set_push_sender(on_push);
        let client = client(config, address, login).map_err(|error| {
            Fault::rejected(format!(
                "the TLS certificates for Redis cannot be used ({}): give them as PEM",
                error.category()
            ))
        })?;
        let mut connection = client.get_multiplexed_async_connection_with_config(&options).await.map_err(failed)?;
        let mut questions = redis::pipe();
        questions.cmd("HELLO").arg(3).cmd("INFO").arg("server").arg("replication");
        let answers = connection.send_packed_commands(&questions, 0, 2).await.map_err(failed)?;
        let [hello, info] = <[Value; 2]>::try_from(answers).map_err(|_| Fault::garbled(address))?;
        let hello = fields(hello.extract_error().map_err(failed)?);
        let info = info_fields(&String::from_redis_value(info).unwrap_or_default());
        let never_promoted = info.get("second_repl_offset").is_some_and(|offset| offset == "-1")
            && hello.get("mode").is_some_and(|mode| mode != "cluster")
            && config.service.is_none();
        // The uptime is a difference of whole seconds, so it may be one too many.
        let uptime = info.get("uptime_in_seconds").and_then(|seconds| seconds.parse::<u64>().ok());
        let sole_for = uptime.filter(|_| never_promoted).map(|seconds| Duration::from_secs(seconds.saturating_sub(1)));
        Ok(Self {
            address: address.clone(),
            hello,
            run_id: info.get("run_id").filter(|id| id.len() <= 64).cloned().unwrap_or_default(),
            sole_since: sole_for.and_then(|sole_for| Instant::now().checked_sub(sole_for)),
            connection,
            dead,
        })
    }

    pub fn said(&self, field: &str) -> &str {
        self.hello.get(field).map_or("", String::as_str)
    }

    /// Sends a command. A fault that condemns the connection condemns it for all its users.
    pub async fn send(&self, command: &Cmd) -> Result<Value, Fault> {
        self.checked(self.connection.clone().send_packed_command(command).await)
    }

    /// Like [`Self::send`], but those whom the command publishes to hear of it first. Redis writes to its clients
    /// in the reverse of the order in which it came to have output for them, so a trivial command goes ahead.
    pub async fn send_answered_last(&self, command: Cmd) -> Result<Value, Fault> {
        let mut both = redis::Pipeline::with_capacity(2);
        both.cmd("TIME").add_command(command);
        let replies = self.connection.clone().send_packed_commands(&both, 0, 2).await;
        self.checked(replies.map(|mut replies| replies.pop().unwrap_or(Value::Nil)))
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

fn client(config: &RedisConfig, address: &Address, login: Login<'_>) -> redis::RedisResult<redis::Client> {
    let (username, password, database) = match login {
        Login::Server => (config.username.as_deref(), config.password.as_deref(), config.database),
        Login::Sentinel { username, password } => (username, password, 0),
    };
    let mut settings = RedisConnectionInfo::default()
        .set_protocol(ProtocolVersion::RESP3)
        .set_skip_set_lib_name()
        .set_db(database.into());
    if let Some(username) = username {
        // A user without a password still has to log in.
        settings = settings.set_username(username).set_password("");
    }
    if let Some(password) = password {
        settings = settings.set_password(password);
    }
    let Address { host, port } = address.clone();
    let target = match config.tls {
        true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
        false => ConnectionAddr::Tcp(host, port),
    };
    let info = target
        .into_connection_info()?
        .set_redis_settings(settings)
        .set_tcp_settings(TcpSettings::default().set_nodelay(true));
    if !config.tls {
        return redis::Client::open(info);
    }
    // It fails only where the program has chosen a provider already.
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds without CMake; a program can install another first"
    )]
    drop(rustls::crypto::ring::default_provider().install_default());
    let client_tls =
        config.identity.clone().map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
    redis::Client::build_with_tls(info, TlsCertificates { client_tls, root_cert: config.ca.clone() })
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

fn receive(inbox: &Inbox, dead: &watch::Sender<bool>, push: PushInfo) {
    match (push.kind, push.data.as_slice()) {
        (PushKind::SMessage, [Value::BulkString(channel), Value::BulkString(message)]) => {
            if let Some(session) = inbox.get().and_then(Weak::upgrade) {
                deliver(&session, channel, message);
            }
        }
        // We never leave a channel, so its slot has moved. A new connection gets everything in order again.
        (PushKind::SUnsubscribe | PushKind::Disconnection, _) => {
            dead.send_replace(true);
        }
        _ => {}
    }
}

fn deliver(session: &Session, channel: &[u8], message: &[u8]) -> Option<()> {
    match Channel::of(channel)? {
        Channel::To => wire::notices(message).for_each(|(serial, notice)| session.notify(serial, notice)),
        Channel::Views => {
            let (path, view) = wire::pushed_view(message)?;
            session.observe(&session.resources.get(path)?, &view, Instant::now());
        }
        Channel::Changes => session.changed(ResourceId::from_path(str::from_utf8(message).ok()?)?),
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

    pub fn is_live(&self, address: &Address) -> bool {
        let slot = self.0.lock().get(address).cloned();
        slot.is_some_and(|slot| slot.try_lock().is_ok_and(|node| node.as_ref().is_some_and(|node| !node.is_dead())))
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

//! Opens a connection and logs in, with the secrets as they are now.

use std::{io, time::Duration};

use futures::future::select_ok;
use redis::{AsyncConnectionConfig, ProtocolVersion, RedisConnectionInfo, aio::MultiplexedConnection};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    task::AbortHandle,
    time::{Instant, timeout_at},
};

use super::{
    config::{Address, RedisConfig, Secret},
    fault::Fault,
    tls::Tls,
};

/// Whom to log in to, and as whom.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Login {
    Server,
    /// With the Sentinels' own login, or none.
    Sentinel,
    /// To a Sentinel, with the servers' login.
    SentinelAsServer,
}

/// The task that reads and writes a connection. It ends when this is dropped, even if Redis is silent.
pub(super) struct Driver(AbortHandle);

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub(super) async fn dial(
    config: &RedisConfig,
    address: &Address,
    login: Login,
    options: AsyncConnectionConfig,
    timeout: Duration,
) -> Result<(MultiplexedConnection, Driver), Fault> {
    let tls = config.tls.then(|| Tls::prepare(config, address)).transpose()?;
    let (settings, deadline) = (settings(config, login), Instant::now() + timeout);
    let late = |why| move |_| Fault::unreachable(address, why);
    let stream = timeout_at(deadline, connect(address)).await.map_err(late("timed out"))?;
    let stream = stream.map_err(|error| Fault::unreachable(address, error))?;
    let started = match tls {
        Some(tls) => {
            let handshake = timeout_at(deadline, tls.connect(stream, address));
            let stream = handshake.await.map_err(late("the TLS handshake timed out: is this its TLS port?"))??;
            timeout_at(deadline, start(stream, &settings, options)).await
        }
        None => timeout_at(deadline, start(stream, &settings, options)).await,
    };
    let variables = match login {
        Login::Server => "PENSTOCK_REDIS_USERNAME and PENSTOCK_REDIS_PASSWORD",
        _ => "PENSTOCK_REDIS_SENTINEL_USERNAME and PENSTOCK_REDIS_SENTINEL_PASSWORD",
    };
    started.map_err(late("timed out"))?.map_err(|error| Fault::of_login(address, &error, variables, config.tls))
}

/// Tries all of a name's addresses at once, since some may be silent.
async fn connect(address: &Address) -> io::Result<TcpStream> {
    let targets = lookup_host((address.host.as_str(), address.port)).await?;
    let attempts: Vec<_> = targets.map(|target| Box::pin(TcpStream::connect(target))).collect();
    if attempts.is_empty() {
        return Err(io::Error::other("the name has no address"));
    }
    let (stream, _) = select_ok(attempts).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn start(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    settings: &RedisConnectionInfo,
    options: AsyncConnectionConfig,
) -> redis::RedisResult<(MultiplexedConnection, Driver)> {
    let (connection, driver) = MultiplexedConnection::new_with_config(settings, stream, options).await?;
    Ok((connection, Driver(tokio::spawn(driver).abort_handle())))
}

fn settings(config: &RedisConfig, login: Login) -> RedisConnectionInfo {
    let (username, password) = match login {
        Login::Server | Login::SentinelAsServer => (&config.username, config.password.as_ref().map(Secret::current)),
        Login::Sentinel => (&config.sentinel_username, config.sentinel_password.as_ref().map(Secret::current)),
    };
    let database = if login == Login::Server { config.database } else { 0 };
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
    settings
}

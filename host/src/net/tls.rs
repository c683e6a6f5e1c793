//! TLS for guests, over HTTP and through `wasi:tls`. It trusts the system's CA roots, or `SSL_CERT_FILE`.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use hyper_rustls::ConfigBuilderExt;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OnceCell;
use wasmtime_wasi_tls::{Error as TlsError, TlsProvider, TlsStream, TlsTransport};

use super::connection::CONNECT_TIMEOUT;
use crate::waits::blocking;
use crate::{Error, ErrorKind, Result};

/// Set up at first use, since reading the CA roots takes a while.
#[derive(Clone, Default)]
pub(crate) struct Tls(Arc<OnceCell<Arc<ClientConfig>>>);

impl Tls {
    pub(super) async fn config(&self) -> Result<Arc<ClientConfig>> {
        self.0.get_or_try_init(|| async { blocking(new_config).await?.map(Arc::new) }).await.cloned()
    }
}

fn new_config() -> Result<ClientConfig> {
    #[allow(deprecated, reason = "ring is the one provider in this build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let tls = tls.map_err(|error| Error::new(ErrorKind::Internal, error))?;
    let tls = tls.clone().with_native_roots().unwrap_or_else(|_| {
        // The error would quote SSL_CERT_FILE, which may hold PEM text with a key in it.
        tracing::warn!(
            "no CA roots, so TLS will fail; install ca-certificates or set SSL_CERT_FILE to a PEM file's path"
        );
        tls.with_root_certificates(rustls::RootCertStore::empty())
    });
    Ok(tls.with_no_client_auth())
}

impl TlsProvider for Tls {
    fn connect(
        &self,
        server_name: String,
        transport: Box<dyn TlsTransport>,
    ) -> BoxFuture<'static, Result<Box<dyn TlsStream>, TlsError>> {
        let tls = self.clone();
        Box::pin(async move {
            let name = ServerName::try_from(server_name).map_err(TlsError::msg)?;
            let connector = tokio_rustls::TlsConnector::from(tls.config().await.map_err(TlsError::msg)?);
            let handshake = tokio::time::timeout(CONNECT_TIMEOUT, connector.connect(name, transport)).await;
            let stream = handshake.map_err(|_| TlsError::msg("the handshake timed out"))??;
            Ok(Box::new(Secured(stream)) as Box<dyn TlsStream>)
        })
    }
}

/// Only to implement one crate's trait for another's type.
struct Secured(tokio_rustls::client::TlsStream<Box<dyn TlsTransport>>);

impl TlsStream for Secured {}

impl AsyncRead for Secured {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Secured {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

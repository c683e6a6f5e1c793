//! Pulls a component from an OCI registry, into memory.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use backon::Retryable;
use futures::TryStreamExt;
use oci_client::client::{Certificate, CertificateEncoding, ClientConfig, ClientProtocol};
use oci_client::manifest::{ImageIndexEntry, OciDescriptor};
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference};
use penstock_core::printable;
use penstock_http::is_loopback;

use super::error::{PullError, causes, tampered};
use super::{logins, token};
use crate::backoff::backoff;
use crate::unreachable::Unreachable;

const MAX_COMPONENT_MIB: usize = 256;
const SILENCE: Duration = Duration::from_secs(30);
const PULL_TIMEOUT: Duration = Duration::from_secs(600);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const SECOND_RETRY: Duration = Duration::from_secs(2);
const USER_AGENT: &str = concat!("penstock/", env!("CARGO_PKG_VERSION"));

/// How to reach OCI registries. By default: with no login, and trusting the system's CA roots.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Registries {
    /// A user name and a password for every registry. It wins over `docker_config`.
    pub login: Option<(String, String)>,
    /// A Docker `config.json`: what messages call it, and its text.
    pub docker_config: Option<(String, String)>,
    /// More CA roots, in PEM.
    pub ca: Option<String>,
    /// The `HOST[:PORT]` of each registry that has no TLS. That is the default on loopback, unless `ca` is set.
    pub plain_http: Vec<String>,
}

impl Registries {
    /// The component that `oci://REFERENCE` names.
    ///
    /// # Errors
    ///
    /// [`Unreachable`] when three tries met an outage. Any other names what to fix.
    pub async fn pull(&self, reference: &str) -> Result<Vec<u8>> {
        let pull = self.prepare(parse(reference)?)?;
        let pauses = backoff(FIRST_RETRY, SECOND_RETRY).with_factor(4.0).with_max_times(2);
        let attempts = (|| pull.attempt()).retry(pauses).when(|error| matches!(error, PullError::Transient(_)));
        let too_slow = || Err(PullError::Transient(format!("not done in {} s", PULL_TIMEOUT.as_secs())));
        let result = tokio::time::timeout(PULL_TIMEOUT, attempts).await.unwrap_or_else(|_| too_slow());
        let message = |reason: &str| format!("cannot pull oci://{reference}: {}", printable(reason));
        result.map_err(|error| match error {
            PullError::Transient(reason) => Unreachable(message(&reason)).into(),
            PullError::Permanent(reason) => anyhow!(message(&reason)),
            PullError::Denied(status) => anyhow!(message(&format!(
                "the registry denied access ({status}); check the repository's name, and PENSTOCK_OCI_USERNAME and \
                 PENSTOCK_OCI_PASSWORD, or DOCKER_CONFIG"
            ))),
        })
    }

    fn prepare(&self, image: Reference) -> Result<Pull> {
        let mut logins = match (&self.login, &self.docker_config) {
            (Some((user, password)), _) => vec![RegistryAuth::Basic(user.clone(), password.clone())],
            (None, Some((label, json))) => {
                logins::matching(json, image.registry(), image.repository()).with_context(|| label.clone())?
            }
            (None, None) => Vec::new(),
        };
        if logins.is_empty() {
            logins.push(RegistryAuth::Anonymous);
        }
        let roots: Vec<String> = (self.ca.iter())
            .flat_map(|bundle| bundle.split_inclusive("-----END CERTIFICATE-----"))
            .filter(|pem| pem.contains("-----BEGIN CERTIFICATE-----"))
            .map(str::to_owned)
            .collect();
        ensure!(self.ca.is_none() || !roots.is_empty(), "PENSTOCK_OCI_CA_FILE holds no certificate in PEM form");
        let registry = image.resolve_registry();
        let named = self.plain_http.iter().any(|host| host.eq_ignore_ascii_case(registry));
        let plain = named || (is_loopback(registry) && self.ca.is_none());
        Ok(Pull { image, logins, roots, plain })
    }
}

struct Pull {
    image: Reference,
    logins: Vec<RegistryAuth>,
    /// One certificate each, in PEM.
    roots: Vec<String>,
    plain: bool,
}

impl Pull {
    /// Goes through the logins until one is not denied.
    async fn attempt(&self) -> Result<Vec<u8>, PullError> {
        let mut result = Err(PullError::Denied(401));
        for login in &self.logins {
            result = self.attempt_as(login).await;
            if !matches!(result, Err(PullError::Denied(_))) {
                break;
            }
        }
        result
    }

    /// With a new client, since one keeps the first credentials that it is given.
    async fn attempt_as(&self, login: &RegistryAuth) -> Result<Vec<u8>, PullError> {
        let (http, client) =
            self.clients().map_err(|error| PullError::Permanent(format!("cannot set up the OCI client: {error:#}")))?;
        let origin = format!("{}://{}", if self.plain { "http" } else { "https" }, self.image.resolve_registry());
        let auth = token::authorize(&http, &origin, self.image.repository(), login).await?;
        download(&client, &self.image, &auth).await
    }

    fn clients(&self) -> Result<(reqwest::Client, Client)> {
        let roots = self.roots.iter().map(|pem| reqwest::Certificate::from_pem(pem.as_bytes()));
        let http = reqwest::Client::builder()
            .tls_certs_merge(roots.collect::<Result<Vec<_>, _>>()?)
            .connect_timeout(SILENCE)
            .read_timeout(SILENCE)
            .user_agent(USER_AGENT);
        let root = |pem: &String| Certificate { encoding: CertificateEncoding::Pem, data: pem.clone().into() };
        let config = ClientConfig {
            protocol: if self.plain { ClientProtocol::Http } else { ClientProtocol::Https },
            extra_root_certificates: self.roots.iter().map(root).collect(),
            platform_resolver: Some(Box::new(wasm_entry)),
            connect_timeout: Some(SILENCE),
            read_timeout: Some(SILENCE),
            user_agent: USER_AGENT,
            ..ClientConfig::default()
        };
        Ok((http.build()?, Client::try_from(config)?))
    }
}

fn parse(reference: &str) -> Result<Reference> {
    const FORM: &str = "write oci://HOST[:PORT]/REPOSITORY[:TAG][@sha256:DIGEST]";
    // Not quoted, as it may hold a password.
    if reference.rsplit_once('/').is_some_and(|(before, _)| before.contains('@')) {
        bail!("an OCI reference takes no credentials; set PENSTOCK_OCI_USERNAME and PENSTOCK_OCI_PASSWORD");
    }
    let quoted = printable(reference);
    let image: Reference = reference.parse().with_context(|| format!("oci://{quoted} is not a reference; {FORM}"))?;
    // Container tools fall back on Docker Hub, where a mistyped name could be anybody's code.
    if !reference.split_once('/').is_some_and(|(host, _)| host.contains(['.', ':']) || host == "localhost") {
        bail!("oci://{quoted} names no registry; {FORM}");
    }
    Ok(image)
}

fn wasm_entry(entries: &[ImageIndexEntry]) -> Option<String> {
    let is_wasm = |entry: &&ImageIndexEntry| {
        entry.platform.as_ref().is_none_or(|platform| platform.architecture.to_string().starts_with("wasm"))
    };
    entries.iter().find(is_wasm).map(|entry| entry.digest.clone())
}

/// The client checks the manifest against the reference's digest, and the layer against the manifest's.
async fn download(client: &Client, image: &Reference, auth: &RegistryAuth) -> Result<Vec<u8>, PullError> {
    let (manifest, digest) = client.pull_image_manifest(image, auth).await?;
    let layer = component_layer(&manifest.layers)?;
    let size = usize::try_from(layer.size).ok().filter(|size| *size <= MAX_COMPONENT_MIB << 20).ok_or_else(|| {
        PullError::Permanent(format!("its layer has {} bytes, and the limit is {MAX_COMPONENT_MIB} MiB", layer.size))
    })?;
    let mut stream = client.pull_blob_stream(image, layer).await?;
    let mut bytes = Vec::with_capacity(size);
    loop {
        match stream.try_next().await {
            Ok(Some(chunk)) if bytes.len() + chunk.len() <= size => bytes.extend_from_slice(&chunk),
            Ok(Some(_)) => return Err(tampered("its layer is longer than the manifest says")),
            Ok(None) => break,
            Err(error) if error.get_ref().is_some_and(|cause| cause.is::<reqwest::Error>()) => {
                return Err(PullError::Transient(causes(&error)));
            }
            Err(error) => return Err(tampered(&error.to_string())),
        }
    }
    tracing::info!(reference = %image, digest, "pulled a component");
    Ok(bytes)
}

/// wkg and Spin mark the layer as WebAssembly; `oras push` gives a file whatever type it is told, or none.
fn component_layer(layers: &[OciDescriptor]) -> Result<&OciDescriptor, PullError> {
    let marked: Vec<_> = layers.iter().filter(|layer| layer.media_type.ends_with("wasm")).collect();
    match (&marked[..], layers) {
        (&[layer], _) => Ok(layer),
        ([], [layer]) if !layer.media_type.ends_with("gzip") && !layer.media_type.ends_with("zstd") => Ok(layer),
        _ => Err(PullError::Permanent(format!(
            "it has {} WebAssembly layers, and needs one; push the component with the media type application/wasm",
            marked.len()
        ))),
    }
}

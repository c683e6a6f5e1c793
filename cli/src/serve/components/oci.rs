//! Pulls a component from an OCI registry, into memory.

use std::error::Error;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::TryStreamExt;
use oci_client::client::{Certificate, CertificateEncoding, ClientConfig, ClientProtocol};
use oci_client::errors::{OciDistributionError, OciErrorCode};
use oci_client::manifest::{ImageIndexEntry, OciDescriptor};
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference};
use penstock_core::printable;

use super::credentials;
use crate::exit::Exit;
use crate::serve::{is_loopback, jittered, secret};
use crate::text;

const MAX_COMPONENT_MIB: usize = 256;
const SILENCE: Duration = Duration::from_secs(30);
const PULL_TIMEOUT: Duration = Duration::from_secs(600);
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];

enum PullError {
    Transient(String),
    Permanent(String),
}

/// `reference` is what follows `oci://`.
pub(super) async fn pull(reference: &str, plain_http: &[String]) -> Result<Vec<u8>> {
    let image = parse(reference)?;
    let auth = credentials::for_registry(image.registry())?;
    let client = client(&image, plain_http)?;
    let attempts = async {
        for delay in RETRY_DELAYS {
            match download(&client, &image, &auth).await {
                Err(PullError::Transient(_)) => tokio::time::sleep(jittered(delay)).await,
                settled => return settled,
            }
        }
        download(&client, &image, &auth).await
    };
    let too_slow = || Err(PullError::Transient(format!("not done in {} s", PULL_TIMEOUT.as_secs())));
    let result = tokio::time::timeout(PULL_TIMEOUT, attempts).await.unwrap_or_else(|_| too_slow());
    result.map_err(|error| {
        let (exit, reason) = match error {
            PullError::Transient(reason) => (Exit::UNAVAILABLE, reason),
            PullError::Permanent(reason) => (Exit::USAGE, reason),
        };
        exit.because(format!("cannot pull oci://{reference}: {}", printable(&reason)))
    })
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

fn client(image: &Reference, plain_http: &[String]) -> Result<Client> {
    let registry = image.resolve_registry();
    let ca = secret::variable("PENSTOCK_OCI_CA_FILE")?
        .map(|path| text::read(path.as_ref(), 4).context("PENSTOCK_OCI_CA_FILE"))
        .transpose()?;
    let named = plain_http.iter().any(|host| host.eq_ignore_ascii_case(registry));
    let plain = named || (is_loopback(registry) && ca.is_none());
    let certificates: Vec<Certificate> = ca
        .iter()
        .flat_map(|bundle| bundle.split_inclusive("-----END CERTIFICATE-----"))
        .filter(|pem| pem.contains("-----BEGIN CERTIFICATE-----"))
        .map(|pem| Certificate { encoding: CertificateEncoding::Pem, data: pem.into() })
        .collect();
    if ca.is_some() && certificates.is_empty() {
        bail!("PENSTOCK_OCI_CA_FILE holds no certificate in PEM form");
    }
    let config = ClientConfig {
        protocol: if plain { ClientProtocol::Http } else { ClientProtocol::Https },
        extra_root_certificates: certificates,
        platform_resolver: Some(Box::new(wasm_entry)),
        connect_timeout: Some(SILENCE),
        read_timeout: Some(SILENCE),
        user_agent: concat!("penstock/", env!("CARGO_PKG_VERSION")),
        ..ClientConfig::default()
    };
    Client::try_from(config).context("cannot set up the OCI client")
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

fn tampered(detail: &str) -> PullError {
    PullError::Permanent(format!("the registry sent something that does not match its digest ({detail})"))
}

fn causes(error: &(dyn Error + 'static)) -> String {
    // Only the innermost: the others quote the URL, which after a redirect may be signed.
    let innermost = std::iter::successors(Some(error), |&error| error.source()).last();
    innermost.map(ToString::to_string).unwrap_or_default()
}

impl From<OciDistributionError> for PullError {
    fn from(error: OciDistributionError) -> Self {
        match error {
            OciDistributionError::DigestError(error) => tampered(&error.to_string()),
            OciDistributionError::UnauthorizedError { .. } | OciDistributionError::AuthenticationFailure(_) => {
                Self::Permanent(
                    "the registry denied access; check PENSTOCK_OCI_USERNAME and PENSTOCK_OCI_PASSWORD, or DOCKER_CONFIG"
                        .to_owned(),
                )
            }
            OciDistributionError::RequestError(error) => Self::Transient(format!(
                "{}; check the address and that the registry is running. A private CA goes in PENSTOCK_OCI_CA_FILE, \
                 and a registry without TLS needs --oci-plain-http",
                causes(&error.without_url())
            )),
            OciDistributionError::ServerError { code: code @ (408 | 429 | 500..), .. } => {
                Self::Transient(format!("the registry answered {code}"))
            }
            OciDistributionError::ServerError { code, .. } => {
                Self::Permanent(format!("the registry answered {code}; check the reference and the credentials"))
            }
            // Its URL may be signed.
            OciDistributionError::RegistryError { envelope, .. } => {
                let limited = envelope.errors.iter().any(|error| error.code == OciErrorCode::Toomanyrequests);
                let said: Vec<_> = envelope.errors.iter().map(|error| error.message.as_str()).collect();
                let said = format!("the registry answered \"{}\"", said.join("; "));
                if limited {
                    Self::Transient(said)
                } else {
                    Self::Permanent(format!("{said}; check the repository and its tag or digest"))
                }
            }
            error => Self::Permanent(error.to_string()),
        }
    }
}

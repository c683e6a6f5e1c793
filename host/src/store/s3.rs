//! State in an S3 bucket. Merges are conditional writes, repeated when another writer came first.

use std::error::Error as _;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, Error, ObjectStore, ObjectStoreExt, PutMode, PutOptions, RetryConfig, UpdateVersion,
};
use url::Url;

use super::address::Address;
use super::state::MAX_BYTES;
use super::{State, StoreError};

const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

pub(super) struct S3 {
    client: AmazonS3,
    bucket: String,
    prefix: Path,
}

impl S3 {
    pub fn new(url: &Url) -> Result<Self, StoreError> {
        let invalid = |problem: &str| StoreError::Invalid(format!("the S3 state store {problem}"));
        if !url.username().is_empty() || url.password().is_some() {
            return Err(invalid(
                "takes its credentials from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, not from its URL",
            ));
        }
        let bucket = url
            .host_str()
            .filter(|bucket| url.port().is_none() && is_plain(bucket))
            .ok_or_else(|| invalid("is written s3://bucket/prefix; a server of your own goes in AWS_ENDPOINT_URL"))?;
        let prefix = Path::from_url_path(url.path())
            .map_err(|_| invalid("has a prefix with an empty part or a control character"))?;

        // Fails only when a provider is there already.
        #[expect(deprecated, reason = "ring is the one provider in the build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = configured()?
            .with_bucket_name(bucket)
            .with_retry(RetryConfig {
                max_retries: 4,
                retry_timeout: Duration::from_secs(15),
                ..RetryConfig::default()
            })
            .build()
            .map_err(|error| invalid(&format!("has bad AWS_* settings: {error}")))?;
        Ok(Self { client, bucket: bucket.to_owned(), prefix })
    }

    pub fn describe(&self, address: &Address) -> String {
        format!("s3://{}/{}", self.bucket, self.key(address))
    }

    pub async fn get(&self, address: &Address) -> Result<State, StoreError> {
        Ok(self.read(address).await?.0)
    }

    /// Tries until it wins; the caller's deadline is the bound.
    pub async fn merge(&self, address: &Address, object: &State) -> Result<State, StoreError> {
        let path = self.path(address)?;
        let mut backoff = FIRST_BACKOFF;
        loop {
            let (mut state, mode) = self.read(address).await?;
            state.merge(object);
            let bytes = state.encode(&self.describe(address))?;
            let options = PutOptions {
                mode,
                attributes: Attributes::from_iter([(Attribute::ContentType, "application/json")]),
                ..PutOptions::default()
            };
            match self.client.put_opts(&path, bytes.into(), options).await {
                Ok(_) => return Ok(state),
                Err(Error::Precondition { .. } | Error::AlreadyExists { .. }) => {}
                Err(error) => return Err(self.error(address, &error)),
            }
            tokio::time::sleep(backoff.mul_f64(fastrand::f64())).await;
            backoff = LONGEST_BACKOFF.min(backoff * 2);
        }
    }

    /// The object, and the condition under which a write replaces just this version of it.
    async fn read(&self, address: &Address) -> Result<(State, PutMode), StoreError> {
        let found = match self.client.get(&self.path(address)?).await {
            Ok(found) => found,
            // A mistyped bucket is "not found" too, and must not pass for empty state.
            Err(error @ Error::NotFound { .. }) if s3_code(&error).as_deref() != Some("NoSuchBucket") => {
                return Ok((State::default(), PutMode::Create));
            }
            Err(error) => return Err(self.error(address, &error)),
        };
        let file = self.describe(address);
        if found.meta.size > MAX_BYTES as u64 {
            return Err(StoreError::TooLarge { file });
        }
        let mode =
            PutMode::Update(UpdateVersion { e_tag: found.meta.e_tag.clone(), version: found.meta.version.clone() });
        let bytes = found.bytes().await;
        let bytes = bytes.map_err(|error| self.error(address, &error))?;
        Ok((State::decode(&bytes, &file)?, mode))
    }

    fn key(&self, address: &Address) -> String {
        match self.prefix.as_ref() {
            "" => address.file(),
            prefix => format!("{prefix}/{}", address.file()),
        }
    }

    /// `Path::from` would percent-encode the id, and other tools would not find the file.
    fn path(&self, address: &Address) -> Result<Path, StoreError> {
        Path::parse(self.key(address)).map_err(|error| StoreError::Invalid(error.to_string()))
    }

    fn error(&self, address: &Address, error: &Error) -> StoreError {
        let file = self.describe(address);
        // The rest of S3's answer can repeat the key id and the session token.
        let code = s3_code(error);
        let fix = match (code.as_deref(), error) {
            (Some("NoSuchBucket"), _) => "create the bucket, or correct its name",
            (Some("PermanentRedirect" | "AuthorizationHeaderMalformed"), _) => "set AWS_REGION to the bucket's region",
            (Some("NotImplemented"), _) | (_, Error::NotImplemented { .. }) => {
                "saving needs conditional writes (If-Match and If-None-Match)"
            }
            (Some("InvalidToken" | "ExpiredToken"), _)
            | (_, Error::PermissionDenied { .. } | Error::Unauthenticated { .. }) => {
                "check the AWS credentials, and that they allow s3:GetObject, s3:PutObject and s3:ListBucket"
            }
            _ => {
                let cause = match code {
                    Some(code) => format!("S3 answered {code}"),
                    None => {
                        format!("{}; check AWS_ENDPOINT_URL, AWS_REGION and the AWS credentials", root_cause(error))
                    }
                };
                return StoreError::Unavailable { file, cause };
            }
        };
        let cause = format!("S3 refused ({}); {fix}", code.as_deref().unwrap_or("no code"));
        StoreError::Denied { file, cause }
    }
}

/// The settings from the environment, less those that would make the client panic on first use.
fn configured() -> Result<AmazonS3Builder, StoreError> {
    let builder = AmazonS3Builder::from_env();
    let setting = |key| builder.get_config_value(&key);
    let invalid = |message: &str| Err(StoreError::Invalid(message.to_owned()));
    let in_headers = [Key::AccessKeyId, Key::Token].map(setting);
    if in_headers.iter().flatten().any(|value| !value.bytes().all(|byte| byte.is_ascii_graphic())) {
        return invalid("AWS_ACCESS_KEY_ID or AWS_SESSION_TOKEN holds a space or a line break: remove it");
    }
    if setting(Key::Region).is_some_and(|region| !is_plain(&region)) {
        return invalid("AWS_REGION is not a region's name, such as eu-west-1");
    }
    let Some(endpoint) = setting(Key::S3Endpoint).or_else(|| setting(Key::Endpoint)) else {
        return Ok(builder);
    };
    let parsed = Url::parse(&endpoint)
        .ok()
        .filter(|url| endpoint.parse::<http::Uri>().is_ok() && url.username().is_empty() && url.password().is_none());
    match parsed.as_ref().map(Url::scheme) {
        Some("https") => Ok(builder),
        // Whoever writes http:// has asked for it.
        Some("http") => Ok(builder.with_allow_http(true)),
        _ => invalid("AWS_ENDPOINT_URL must be an http:// or https:// URL without credentials"),
    }
}

fn is_plain(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

/// The `<Code>` of S3's answer, which `object_store` offers only within its message.
fn s3_code(error: &Error) -> Option<String> {
    let message = error.to_string();
    let (code, _) = message.rsplit_once("<Code>")?.1.split_once("</Code>")?;
    is_plain(code).then(|| code.to_owned())
}

/// The innermost cause, up to any page that a proxy answered with.
fn root_cause(error: &Error) -> String {
    let innermost = std::iter::successors(error.source(), |&cause| cause.source()).last();
    let message = innermost.unwrap_or(error).to_string();
    let shown = message.chars().take_while(|&c| c != '<' && !c.is_control());
    shown.take(200).collect()
}

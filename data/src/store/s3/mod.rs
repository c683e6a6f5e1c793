//! State in an S3 bucket. Changes are conditional writes, repeated when another writer came first.

mod answer;
mod settings;

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::TryStreamExt;
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, Error, GetResult, ObjectStore, ObjectStoreExt, PutMode, PutOptions, UpdateVersion,
};
use url::Url;

use super::address::{Address, FILE, Shelf};
use super::error::{MAX_BYTES, StoreError};
use super::listing::Listing;
use super::state::{Change, State};
use answer::Answer;
use settings::is_plain;

/// The jitter makes each pause up to twice as long, so they go from under 20 ms to under a second.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(10))
    .with_max_delay(Duration::from_millis(500))
    .with_jitter()
    .without_max_times();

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
        Ok(Self { client: settings::client(bucket)?, bucket: bucket.to_owned(), prefix })
    }

    pub fn describe(&self, path: &str) -> String {
        format!("s3://{}/{}", self.bucket, self.key(path))
    }

    pub async fn get(&self, address: &Address) -> Result<State, StoreError> {
        Ok(self.read(&address.file()).await?.0)
    }

    /// Returns the changed object, or `None` if there was nothing to change. It tries until it
    /// wins; the caller's deadline is the bound.
    pub async fn change(&self, address: &Address, change: Change) -> Result<Option<State>, StoreError> {
        let file = address.file();
        let mut pauses = BACKOFF.build();
        loop {
            let (mut state, mode) = self.read(&file).await?;
            if !change.apply(&mut state) {
                return Ok(None);
            }
            let bytes = state.encode(&self.describe(&file))?;
            let options = PutOptions {
                mode,
                attributes: Attributes::from_iter([(Attribute::ContentType, "application/json")]),
                ..PutOptions::default()
            };
            match self.client.put_opts(&self.path(&file)?, bytes.into(), options).await {
                Ok(_) => return Ok(Some(state)),
                Err(error) if Answer::new(&error).is_lost_race() => {}
                Err(error) => return Err(self.error(&file, &error)),
            }
            tokio::time::sleep(pauses.next().expect("the pauses never end")).await;
        }
    }

    pub async fn delete(&self, address: &Address) -> Result<bool, StoreError> {
        let file = address.file();
        // S3's answer to a delete is the same whether or not the object was there.
        if self.find(&file).await?.is_none() {
            return Ok(false);
        }
        match self.client.delete(&self.path(&file)?).await {
            Err(error) if !Answer::new(&error).is_absent() => Err(self.error(&file, &error)),
            _ => Ok(true),
        }
    }

    pub async fn list(&self, shelf: &Shelf, mut listing: Listing) -> Result<Listing, StoreError> {
        let base = self.key(&format!("{}/", shelf.path));
        let start = self.path(&format!("{}/{}", shelf.path, shelf.folder_for(listing.prefix())))?;
        let mut objects = self.client.list(Some(&start));
        while let Some(object) = objects.try_next().await.map_err(|error| self.error(&shelf.path, &error))? {
            let within = object.location.as_ref().strip_prefix(&base);
            if let Some((folder, FILE)) = within.and_then(|within| within.rsplit_once('/')) {
                listing.found(shelf, folder)?;
            }
        }
        Ok(listing)
    }

    /// The object, and the condition under which a write replaces just this version of it.
    async fn read(&self, file: &str) -> Result<(State, PutMode), StoreError> {
        let Some(found) = self.find(file).await? else {
            return Ok((State::default(), PutMode::Create));
        };
        if found.meta.size > MAX_BYTES as u64 {
            return Err(StoreError::TooLarge { file: self.describe(file) });
        }
        let mode =
            PutMode::Update(UpdateVersion { e_tag: found.meta.e_tag.clone(), version: found.meta.version.clone() });
        let bytes = found.bytes().await.map_err(|error| self.error(file, &error))?;
        Ok((State::decode(&bytes, &self.describe(file))?, mode))
    }

    /// A GET, since the answer to a HEAD has no body to say what was not found.
    async fn find(&self, file: &str) -> Result<Option<GetResult>, StoreError> {
        match self.client.get(&self.path(file)?).await {
            Ok(found) if is_web_page(&found) => Err(StoreError::Denied {
                file: self.describe(file),
                cause: "the answer is a web page, so a proxy or another server gave it: check AWS_ENDPOINT_URL and the proxy settings".to_owned(),
            }),
            Ok(found) => Ok(Some(found)),
            Err(error) if Answer::new(&error).is_absent() => Ok(None),
            Err(error) => Err(self.error(file, &error)),
        }
    }

    fn key(&self, path: &str) -> String {
        match self.prefix.as_ref() {
            "" => path.to_owned(),
            prefix => format!("{prefix}/{path}"),
        }
    }

    /// `Path::from` would percent-encode the id, and other tools would not find the file.
    fn path(&self, path: &str) -> Result<Path, StoreError> {
        Path::parse(self.key(path)).map_err(|error| StoreError::Invalid(error.to_string()))
    }

    fn error(&self, path: &str, error: &Error) -> StoreError {
        Answer::new(error).into_error(self.describe(path))
    }
}

/// A proxy's sign-in page can come as a success. An object in S3 has an `ETag`, whatever its type.
fn is_web_page(found: &GetResult) -> bool {
    let kind = found.attributes.get(&Attribute::ContentType);
    found.meta.e_tag.is_none() && kind.is_some_and(|kind| kind.starts_with("text/html"))
}

//! What a failed request to S3 means.
//!
//! `object_store` offers an answer's status and body only within its message. Only single words are
//! taken from there: the rest can repeat the key id and the session token.

use std::error::Error as _;

use object_store::Error;

use super::settings::is_plain;
use crate::store::error::StoreError;

pub(super) struct Answer {
    status: Option<u16>,
    /// S3's own answers have a `<Code>`, and a proxy's pages have none.
    code: Option<String>,
    /// The bucket's region, where the answer names it.
    region: Option<String>,
    /// The start of the innermost cause, up to any page.
    summary: String,
    unconditional: bool,
}

impl Answer {
    pub fn new(error: &Error) -> Self {
        let innermost = std::iter::successors(error.source(), |&cause| cause.source()).last();
        let message = innermost.unwrap_or(error).to_string();
        let element = |name: &str| {
            let (text, _) = message.split_once(&format!("<{name}>"))?.1.split_once('<')?;
            (is_plain(text) && text.len() <= 64).then(|| text.to_owned())
        };
        let status = match message.strip_prefix("Server returned non-2xx status code: ") {
            Some(rest) => rest.get(..3).and_then(|status| status.parse().ok()),
            None => message.starts_with("Received redirect without LOCATION").then_some(301),
        };
        Self {
            status,
            code: element("Code"),
            region: element("Region"),
            summary: summary(&message),
            unconditional: matches!(error, Error::NotImplemented { .. }),
        }
    }

    /// Whether S3 itself says that the object is not there. A mistyped bucket and a proxy's own page
    /// are "not found" too, and must not pass for empty state.
    pub fn is_absent(&self) -> bool {
        self.code.as_deref() == Some("NoSuchKey")
    }

    /// Whether a conditional write failed because another writer came first, or deleted the object.
    pub fn is_lost_race(&self) -> bool {
        matches!(self.status, Some(304 | 409 | 412)) || self.is_absent()
    }

    pub fn into_error(self, file: String) -> StoreError {
        let said = match (&self.code, self.status) {
            (Some(code), _) => code.clone(),
            (None, Some(status)) => format!("HTTP {status}"),
            (None, None) => self.summary.clone(),
        };
        let Some(fix) = self.fix() else {
            let cause = match self.code {
                Some(_) => format!("S3 answered {said}"),
                None => format!("{said}; check AWS_ENDPOINT_URL, AWS_REGION and the AWS credentials"),
            };
            return StoreError::Unavailable { file, cause };
        };
        StoreError::Denied { file, cause: format!("the request was refused ({said}); {fix}") }
    }

    /// What must change before the request can succeed, or `None` if waiting may be enough.
    fn fix(&self) -> Option<String> {
        let fix = match (self.code.as_deref(), self.status) {
            (Some("NoSuchBucket" | "InvalidBucketName"), _) => "create the bucket, or correct its name",
            (Some("AuthorizationHeaderMalformed" | "IllegalLocationConstraintException" | "InvalidRegion"), _)
            | (_, Some(301 | 307)) => {
                let region = self.region.as_ref().map(|region| format!(", {region}")).unwrap_or_default();
                return Some(format!("set AWS_REGION to the bucket's region{region}"));
            }
            (code, _) if code == Some("NotImplemented") || self.unconditional => {
                "saving needs conditional writes (If-Match and If-None-Match)"
            }
            (Some("RequestTimeTooSkewed"), _) => "correct this machine's clock",
            (Some("RequestTimeout"), _) | (_, Some(408 | 409 | 429)) => return None,
            (Some("InvalidToken" | "ExpiredToken"), _) | (Some(_), Some(401 | 403)) => {
                "check the AWS credentials, and that they allow s3:GetObject, s3:PutObject, s3:DeleteObject and s3:ListBucket"
            }
            (Some(_), Some(400..500)) => "check AWS_ENDPOINT_URL, AWS_REGION and the bucket's settings",
            (None, Some(300..500)) => {
                "the answer has no S3 error code, so a proxy or another server gave it: check AWS_ENDPOINT_URL and the proxy settings"
            }
            _ => return None,
        };
        Some(fix.to_owned())
    }
}

fn summary(message: &str) -> String {
    // These go on to quote the variable's value, which may be the token itself.
    for (start, variable) in [
        ("Failed to read token file", "AWS_WEB_IDENTITY_TOKEN_FILE"),
        ("Failed to read EKS token file", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    ] {
        if message.starts_with(start) {
            let cause = message.rsplit_once("': ").map_or("", |(_, cause)| cause);
            return format!("{variable}: cannot read the file that it names: {cause}; give its path, not its contents");
        }
    }
    message.chars().take_while(|&c| c != '<' && !c.is_control()).take(200).collect()
}

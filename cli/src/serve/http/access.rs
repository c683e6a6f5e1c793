//! Who may use the API.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, bail};
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use super::problem::Problem;
use crate::serve::{is_loopback, secret};

const TOKEN: &str = "PENSTOCK_HTTP_TOKEN";
const MIN_TOKEN_LENGTH: usize = 16;

#[derive(Clone)]
pub(in crate::serve) enum Access {
    Bearer(Arc<str>),
    /// Any program on this machine.
    Local,
}

impl Access {
    /// The rule for a server on any of `addresses`.
    pub(in crate::serve) fn from_env(addresses: &[SocketAddr]) -> Result<Self> {
        let exposed = addresses.iter().find(|address| !address.ip().to_canonical().is_loopback());
        match (secret::from_env(TOKEN)?, exposed) {
            (Some(token), _)
                if token.len() >= MIN_TOKEN_LENGTH && token.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                Ok(Self::Bearer(token.into()))
            }
            (Some(_), _) => bail!(
                "{TOKEN} must be {MIN_TOKEN_LENGTH} or more ASCII characters, without spaces; \
                 `openssl rand -hex 32` makes one"
            ),
            (None, Some(address)) => bail!(
                "other machines can reach {address}, so it needs a bearer token: \
                 set {TOKEN} or {TOKEN}_FILE, or listen on 127.0.0.1"
            ),
            (None, None) => Ok(Self::Local),
        }
    }

    fn check(&self, headers: &HeaderMap) -> Result<(), Problem> {
        let header = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        match self {
            Self::Bearer(token) => match header(AUTHORIZATION).and_then(|value| value.split_once(' ')) {
                Some((scheme, given))
                    if scheme.eq_ignore_ascii_case("bearer")
                        && bool::from(given.trim().as_bytes().ct_eq(token.as_bytes())) =>
                {
                    Ok(())
                }
                _ => Err(Problem::new(
                    StatusCode::UNAUTHORIZED,
                    "unauthorized",
                    "send this server's token in the header `Authorization: Bearer TOKEN`",
                )),
            },
            // A web page can make the browser call loopback too, directly or under a name that it controls.
            Self::Local if header(ORIGIN).is_some() || !header(HOST).is_none_or(is_loopback) => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "forbidden",
                format!("without a token this server answers no web page and no other host name; set {TOKEN}"),
            )),
            Self::Local => Ok(()),
        }
    }
}

pub(super) async fn require(State(access): State<Access>, request: Request, next: Next) -> Result<Response, Problem> {
    access.check(request.headers())?;
    Ok(next.run(request).await)
}

//! Names and notes, which may come from outside data.

use std::{borrow::Cow, fmt, ops::Range, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// A URL's parameter whose name ends so is taken to hold a secret.
const SECRET_PARAMETERS: [&str; 11] =
    ["password", "pass", "pwd", "token", "secret", "auth", "apikey", "api_key", "api-key", "signature", "sig"];

/// How messages show the form of a login.
const EXAMPLE_LOGIN: &str = "user:password";

/// Hides the secrets in URLs, as [`Note::redact`] does, and escapes whatever could move a terminal's cursor or
/// reorder its text.
pub fn printable(text: &str) -> Cow<'_, str> {
    let text = Note::redact(text);
    if !text.contains(steers_terminal) {
        return text;
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if steers_terminal(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

fn steers_terminal(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{061c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Where the URLs in `text` have secrets, in order.
fn secrets(text: &str) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    if !text.contains("://") {
        return Vec::from_iter(secret_of_address(text));
    }
    let (mut start, mut is_redis) = (0, false);
    for piece in text.split("://") {
        if start > 0 {
            found.extend(secrets_of_url(piece, is_redis).map(|range| start + range.start..start + range.end));
        }
        is_redis = ["redis", "rediss", "+sentinel"].iter().any(|scheme| ends_with_in_any_case(piece, scheme));
        start += piece.len() + "://".len();
    }
    found
}

/// The password in an address with no scheme: `user:password@host:port`, or `host:port,password=…`.
fn secret_of_address(text: &str) -> Option<Range<usize>> {
    let has_port = |address: &str| {
        address
            .rsplit_once(':')
            .is_some_and(|(_, port)| port.split('/').next().is_some_and(|port| port.parse::<u16>().is_ok()))
    };
    let word = before(text, char::is_whitespace);
    let is_password = |at: &usize| ends_with_in_any_case(&word[..*at], ",password");
    if let Some(at) = word.match_indices('=').map(|(at, _)| at).find(is_password) {
        return Some(at + 1..text.len());
    }
    let (login, _) = word.rsplit_once('@').filter(|(_, address)| has_port(address))?;
    Some(login.find(':')? + 1..login.len())
}

/// The login, and all from the first secret parameter's value on. `rest` follows a `://`, and may go on after the URL.
fn secrets_of_url(rest: &str, is_redis: bool) -> impl Iterator<Item = Range<usize>> {
    let ends_url = |c: char| c.is_whitespace() || (c == '"' && !is_redis);
    let word = before(rest, ends_url);
    // A password in a Redis URL may hold any character, and one with no user is often written with no colon.
    let searched = match (is_redis, starts_with_password(word)) {
        (true, true) => before(rest, |c| c == '\n'),
        (false, false) => "",
        _ => word,
    };
    let login = searched.rsplit_once('@').map_or("", |(login, _)| login);
    let has_secret = login != EXAMPLE_LOGIN && (is_redis || login.contains(':'));
    let login_end = if has_secret { login.len() } else { 0 };

    // A quote or a stop at the end belongs to the sentence around the URL.
    let tail = before(&rest[login_end..], ends_url).trim_end_matches(['"', '\'', '`', ',', '.', ':', ';', ')']);
    let url = &rest[..login_end + tail.len()];
    let is_secret = |at: &usize| SECRET_PARAMETERS.iter().any(|name| ends_with_in_any_case(&url[..*at], name));
    let ranges = match url.match_indices('=').map(|(at, _)| at).find(is_secret) {
        // The `@` may be part of that parameter's value.
        Some(at) if at < login_end => [0..login_end, login_end + 1..url.len()],
        Some(at) => [0..login_end, at + 1..url.len()],
        None => [0..login_end, 0..0],
    };
    ranges.into_iter().filter(|range| !range.is_empty())
}

/// Tells `user:password` from `host:port` and `[::1]`, after which an `@` is part of the path.
fn starts_with_password(url: &str) -> bool {
    before(url, |c| "/?#".contains(c)).split_once(':').is_some_and(|(first, second)| {
        let port = before(second, |c| !c.is_alphanumeric());
        second.contains('@') || !(first.contains('[') || port.parse::<u16>().is_ok())
    })
}

fn before(text: &str, is_end: impl Fn(char) -> bool) -> &str {
    &text[..text.find(is_end).unwrap_or(text.len())]
}

fn ends_with_in_any_case(text: &str, end: &str) -> bool {
    text.as_bytes()[text.len().saturating_sub(end.len())..].eq_ignore_ascii_case(end.as_bytes())
}

/// For text that tells things apart. With its secret hidden, it could stand for another.
fn refuse_secrets<'a>(text: &'a str, what: &str) -> Result<Cow<'a, str>> {
    if secrets(text).is_empty() {
        return Ok(text.into());
    }
    Err(Error::invalid(format!(
        "a {what} is stored and shown, so it cannot be a URL with a password or a secret parameter: leave the secret \
         out. The URL of Redis goes in PENSTOCK_REDIS_URL"
    )))
}

fn hide_secrets<'a>(text: &'a str, _what: &str) -> Result<Cow<'a, str>> {
    Ok(Note::redact(text))
}

macro_rules! text {
    ($(#[$doc:meta])* $type:ident, $what:literal, $max:literal, $screen:ident) => {
        $(#[$doc])*
        ///
        #[doc = concat!("Any text of 1 to ", $max, " bytes. `Display` shows it as [`printable`] does.")]
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $type(Arc<str>);

        impl $type {
            /// The most bytes it may have.
            pub const MAX_BYTES: usize = $max;

            /// Checks only the length, so that whatever is stored can be read. Use `parse` for what a user gave.
            ///
            /// # Errors
            /// If it is empty or too long.
            pub fn new(text: impl AsRef<str>) -> Result<Self> {
                let text = text.as_ref();
                match text.len() {
                    1..=$max => Ok(Self(text.into())),
                    bytes => Err(Error::invalid(format!(
                        "a {} must be 1 to {} bytes long, and this one has {bytes}",
                        $what, $max
                    ))),
                }
            }

            /// The text as it was given.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl AsRef<str> for $type {
            fn as_ref(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $type {
            type Err = Error;
            fn from_str(text: &str) -> Result<Self> {
                Self::new($screen(text, $what)?)
            }
        }

        impl TryFrom<String> for $type {
            type Error = Error;
            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&printable(&self.0))
            }
        }
    };
}

text!(
    /// The name of a lock, a tracker or an instance. Parsing refuses a URL that holds a secret.
    Name, "name", 253, refuse_secrets
);
text!(
    /// Keeps one team's names apart from another's. Parsing refuses a URL that holds a secret.
    Namespace, "namespace", 63, refuse_secrets
);
text!(
    /// Selects one of a lock's independent limits, such as a tenant's. Parsing refuses a URL that holds a secret.
    Key, "key", 512, refuse_secrets
);
text!(
    /// Says what a holder is busy with. Parsing hides the secrets in URLs.
    Note, "note", 512, hide_secrets
);

impl Note {
    /// Puts asterisks for each URL's login with a password, and for its secret parameters, such as `password` and `token`.
    /// The text is borrowed if it has none.
    pub fn redact(text: &str) -> Cow<'_, str> {
        let secrets = secrets(text);
        if secrets.is_empty() {
            return Cow::Borrowed(text);
        }
        let (mut redacted, mut done) = (String::with_capacity(text.len()), 0);
        for secret in secrets {
            // A login keeps its colon, so that a redacted URL is refused wherever the whole one is.
            let mask = if text[..secret.start].ends_with("://") { "***:***" } else { "***" };
            redacted.extend([&text[done..secret.start], mask]);
            done = secret.end;
        }
        Cow::Owned(redacted + &text[done..])
    }
}

impl Default for Namespace {
    fn default() -> Self {
        Self("default".into())
    }
}

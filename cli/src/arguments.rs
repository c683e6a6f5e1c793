//! Reads the command line, and keeps the secrets and control characters in it out of messages.

use std::{borrow::Cow, env, ffi::OsStr};

use anyhow::{Result, anyhow, bail};
use clap::{ArgMatches, Command, Parser, error::ContextKind};
use penstock_core::{Note, printable};

use crate::term;

/// The arguments, by id, that may rightly hold a URL with a secret.
const TAKE_SECRETS: [&str; 7] = ["redis", "command", "note", "input", "variables", "value", "object"];

/// These refuse such a URL themselves, and say where its login goes.
const REFUSE_SECRETS: [&str; 4] = ["component", "components", "temporal", "state_store"];

/// The operands of these commands name what is already stored, which must stay within reach.
const STORE_NOTHING: [&str; 2] = ["get", "delete"];

pub fn parse<T: Parser>() -> Result<T> {
    let mut command = T::command();
    let matches = command.try_get_matches_from_mut(env::args_os()).map_err(|error| explain(T::command(), error))?;
    refuse_misplaced_secrets(&command, &matches)?;
    T::from_arg_matches(&matches).map_err(|error| explain(command, error))
}

/// Plain text and paths would otherwise reach Redis, a server, a folder's name or a result.
fn refuse_misplaced_secrets(command: &Command, matches: &ArgMatches) -> Result<()> {
    let has_secret = |value: &OsStr| matches!(Note::redact(&value.to_string_lossy()), Cow::Owned(_));
    for argument in command.get_arguments() {
        let id = argument.get_id().as_str();
        let is_exempt = TAKE_SECRETS.contains(&id)
            || REFUSE_SECRETS.contains(&id)
            || (argument.is_positional() && STORE_NOTHING.contains(&command.get_name()));
        if !is_exempt && matches.get_raw(id).is_some_and(|mut values| values.any(has_secret)) {
            bail!(
                "'{argument}' cannot be a URL with a password or a secret parameter: leave the secret out\n\
                 A Redis URL goes after --redis, or in PENSTOCK_REDIS_URL."
            );
        }
    }
    let inner = matches.subcommand().and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches)));
    inner.map_or(Ok(()), |(command, matches)| refuse_misplaced_secrets(command, matches))
}

/// clap quotes a refused value as it is, and whole.
fn explain(command: Command, error: clap::Error) -> anyhow::Error {
    if !error.use_stderr() {
        error.exit()
    }
    // A value's parser may quote a part of it, in which no secret could be told. So it is given none.
    let arguments: Vec<_> = env::args_os().map(|given| Note::redact(&given.to_string_lossy()).into_owned()).collect();
    let is_redacted = env::args_os().zip(&arguments).any(|(given, shown)| given.to_string_lossy() != **shown);
    let error = is_redacted.then(|| command.try_get_matches_from(&arguments).err()).flatten().unwrap_or(error);

    let mut stray =
        [ContextKind::InvalidArg, ContextKind::InvalidSubcommand].into_iter().filter_map(|kind| error.get(kind));
    if stray.any(|stray| stray.to_string().split_once("://").is_some_and(|(scheme, _)| scheme.starts_with("redis"))) {
        return anyhow!("a Redis URL goes after --redis, or in PENSTOCK_REDIS_URL");
    }
    let original = error.render().to_string();
    // A value may also have come from a variable.
    let mut message = Note::redact(&original).into_owned();
    let unfit = |argument: &str| printable(argument) != argument || argument.len() > 200;
    if message == original && !arguments.iter().any(|argument| unfit(argument)) {
        error.exit()
    }
    for argument in &arguments {
        let value = argument.split_once('=').filter(|_| argument.starts_with("--"));
        let value = value.map_or(&**argument, |(_, value)| value);
        if unfit(value) {
            message = message.replace(value, &term::shorten(&printable(value), 60));
        }
    }
    anyhow!("{}", message.trim_start_matches("error: "))
}

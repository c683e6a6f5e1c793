//! Secrets come from a variable or from a file, never from an argument.

use std::env::{self, VarError};
use std::{fs, path::Path};

use anyhow::{Context, Result, bail};

use crate::text;

/// The value of `name`, or the content of the file that `{name}_FILE` names, without the space around it.
pub fn from_env(name: &str) -> Result<Option<String>> {
    let file_name = format!("{name}_FILE");
    let secret = match (variable(name)?, variable(&file_name)?) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => bail!("both {name} and {file_name} are set; keep one"),
        (Some(value), None) => value,
        (None, Some(path)) => read_file(&file_name, Path::new(&path), 1)?,
    };
    Ok(Some(secret.trim().to_owned()))
}

/// Reads the file that the variable `name` names. A value that names none may be the secret itself, so it is not shown.
pub fn read_file(name: &str, path: &Path, limit_mib: usize) -> Result<String> {
    if !text::is_stdin(path)
        && let Err(error) = fs::metadata(path)
    {
        bail!(
            "{name}: cannot read the file that it names: {error}; give the path of a readable file, not its contents"
        );
    }
    text::read(path, limit_mib).context(name.to_owned())
}

/// An empty variable counts as unset.
pub fn variable(name: &str) -> Result<Option<String>> {
    match env::var(name) {
        Ok(value) => Ok(Some(value).filter(|value| !value.is_empty())),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => bail!("{name} is not UTF-8"),
    }
}

//! Reading granted folders, and writing the run's own.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use penstock_guest::{Check, Context, Failure, activity, preflight_check, traced};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    path: PathBuf,
}

#[derive(Debug, Serialize)]
pub struct Digest {
    sha256: String,
}

/// Gives the SHA-256 of a file.
#[activity(needs_lock(name = "disk", max_locks = 3))]
pub fn digest(source: Source) -> Result<Digest, Failure> {
    let sha256 = hash(&source.path).map_err(|error| {
        // A guest cannot tell a missing file from one outside its folders.
        let path = source.path.display();
        Failure::permanent(format!("cannot read {path}: {error}; name a file in a folder granted with --dir"))
    })?;
    Ok(Digest { sha256 })
}

#[traced]
fn hash(path: &Path) -> io::Result<String> {
    let (mut file, mut hasher, mut buffer) = (File::open(path)?, Sha256::new(), vec![0; 64 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hex::encode(hasher.finalize())),
            read => hasher.update(&buffer[..read]),
        }
    }
}

/// Makes sure that results can be saved before any work is done.
#[preflight_check]
pub fn output_is_writable(context: &Context) -> Result<Check, Failure> {
    let probe = context.output_path()?.join(".writable");
    Ok(match fs::write(&probe, "").and_then(|()| fs::remove_file(&probe)) {
        Ok(()) => Check::pass("the output folder can be written"),
        Err(error) => Check::fail(format!("the output folder cannot be written: {error}")),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_file_is_not_worth_a_retry() {
        let failure = digest(Source { path: "no-such-file".into() }).unwrap_err();
        assert!(!failure.is_retryable());
        assert!(failure.message().contains("no-such-file"));
    }
}

//! Where an object lives within a store, and which names may lead there.

use std::fmt;
use std::str::FromStr;

use super::StoreError;

pub(super) const FILE: &str = "config.json";
pub(super) const LOCK_FILE: &str = ".config.json.lock";
pub(super) const NEW_FILE: &str = ".config.json.new";

/// With the other parts, an id of this length stays within S3's 1,024 bytes for a key.
const MAX_ID: usize = 512;
/// The longest file name on common file systems.
const MAX_PART: usize = 255;

/// The kinds of state. Each has a folder of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StateType {
    /// A workflow's configuration and progress.
    Workflows,
    /// Secrets. On disk, only their owner can read them.
    Credentials,
}

impl fmt::Display for StateType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Workflows => "workflows",
            Self::Credentials => "credentials",
        })
    }
}

impl FromStr for StateType {
    type Err = StoreError;

    fn from_str(text: &str) -> Result<Self, StoreError> {
        match text {
            "workflows" => Ok(Self::Workflows),
            "credentials" => Ok(Self::Credentials),
            _ => Err(StoreError::Invalid(format!("unknown state type {text:?}: use `workflows` or `credentials`"))),
        }
    }
}

/// A checked place for one object.
#[derive(Debug, Clone, Hash)]
pub(super) struct Address {
    /// The folder that the id must stay in, relative to the store.
    pub base: String,
    pub id: String,
    pub secret: bool,
}

impl Address {
    pub fn new(application: &str, state_type: StateType, id: &str) -> Result<Self, StoreError> {
        check("a state id", id, MAX_ID)?;
        Ok(Self {
            base: format!("persistent-artifacts/apps/{application}/{state_type}"),
            id: id.to_owned(),
            secret: state_type == StateType::Credentials,
        })
    }

    /// The file's path, relative to the store.
    pub fn file(&self) -> String {
        format!("{}/{}/{FILE}", self.base, self.id)
    }
}

pub(super) fn check_application(name: &str) -> Result<(), StoreError> {
    check("the application name", name, MAX_PART)?;
    if name.contains('/') {
        // `other/credentials` would put this application's workflows among another's secrets.
        return Err(StoreError::Invalid(format!("the application name cannot contain `/`, but is {name:?}")));
    }
    Ok(())
}

fn check(what: &str, name: &str, limit: usize) -> Result<(), StoreError> {
    let invalid = |rule: &str| Err(StoreError::Invalid(format!("{what} {rule}")));
    if name.is_empty() || name.len() > limit {
        return invalid(&format!("must have 1 to {limit} bytes, but has {}", name.len()));
    }
    // Backslashes count too, because a bucket may be copied to Windows.
    if name.starts_with(['/', '\\']) || name.split(['/', '\\']).any(|part| part == "..") {
        return Err(StoreError::PathTraversal { name: name.to_owned() });
    }
    if name.contains(char::is_control) {
        return invalid(&format!("cannot contain control characters, but is {name:?}"));
    }
    for part in name.split('/') {
        if part.len() > MAX_PART {
            return invalid(&format!("can have at most {MAX_PART} bytes between slashes"));
        }
        // Each of these would make two ids share a file.
        if ["", ".", FILE, LOCK_FILE, NEW_FILE].contains(&part) {
            return invalid(&format!("cannot have the part {part:?}, but is {name:?}"));
        }
    }
    Ok(())
}

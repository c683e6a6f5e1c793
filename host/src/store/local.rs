//! State in a local folder.
//!
//! `object_store`'s own local backend has no conditional update, sets no file modes and follows
//! links anywhere, so this one uses a file lock, a rename and `cap-std` instead.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::DirBuilderExt as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cap_std::ambient_authority;
use cap_std::fs::{Dir, DirBuilder, DirBuilderExt as _, OpenOptions, OpenOptionsExt as _};

use super::address::{Address, FILE, LOCK_FILE, NEW_FILE};
use super::state::MAX_BYTES;
use super::{State, StoreError};

pub(super) struct Local {
    root: PathBuf,
}

impl Local {
    pub fn new(root: &Path) -> Result<Self, StoreError> {
        let root = std::path::absolute(root)
            .map_err(|error| StoreError::Invalid(format!("cannot locate the state store {root:?}: {error}")))?;
        Ok(Self { root })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn describe(&self, address: &Address) -> String {
        self.root.join(address.file()).display().to_string()
    }

    pub async fn get(&self, address: &Address) -> Result<State, StoreError> {
        self.entry(address).blocking(Entry::read).await
    }

    pub async fn merge(&self, address: &Address, object: &State) -> Result<State, StoreError> {
        let entry = self.entry(address);
        let (folder, lock) = entry.blocking(|entry| entry.prepare().map_err(|error| entry.error(error))).await?;
        // A blocking wait could not be abandoned at the caller's deadline. The system releases
        // the lock when its process dies.
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(entry.error(error)),
                Err(TryLockError::WouldBlock) => {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(1..=8))).await;
                }
            }
        }
        let object = object.clone();
        entry
            .blocking(move |entry| {
                let _lock = lock;
                let mut state = entry.read()?;
                state.merge(&object);
                let bytes = state.encode(&entry.file)?;
                entry.replace(&folder, &bytes).map_err(|error| entry.error(error))?;
                Ok(state)
            })
            .await
    }

    fn entry(&self, address: &Address) -> Arc<Entry> {
        Arc::new(Entry { base: self.root.join(&address.base), file: self.describe(address), address: address.clone() })
    }
}

/// The blocking operations on one object.
struct Entry {
    base: PathBuf,
    file: String,
    address: Address,
}

impl Entry {
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let entry = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&entry)).await.map_err(|error| self.error(io::Error::other(error)))?
    }

    fn read(&self) -> Result<State, StoreError> {
        match self.read_bytes() {
            Ok(bytes) => State::decode(&bytes, &self.file),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(State::default()),
            Err(error) => Err(self.error(error)),
        }
    }

    fn read_bytes(&self) -> io::Result<Vec<u8>> {
        let base = Dir::open_ambient_dir(&self.base, ambient_authority())?;
        let path = Path::new(&self.address.id).join(FILE);
        // Opening a pipe would wait for ever.
        if !base.metadata(&path)?.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "it is not a file"));
        }
        let mut bytes = Vec::new();
        base.open(&path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Makes the object's folder, and opens it and its lock file.
    fn prepare(&self) -> io::Result<(Dir, File)> {
        let mode = self.mode(0o777);
        if let Some(application) = self.base.parent() {
            fs::create_dir_all(application)?;
        }
        fs::DirBuilder::new().recursive(true).mode(mode).create(&self.base)?;
        let base = Dir::open_ambient_dir(&self.base, ambient_authority())?;
        let id = &self.address.id;
        let folder = match base.open_dir(id) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                base.create_dir_with(id, DirBuilder::new().recursive(true).mode(mode))?;
                base.open_dir(id)?
            }
            opened => opened?,
        };
        let lock = folder.open_with(LOCK_FILE, self.write_options().create(true))?;
        Ok((folder, lock.into_std()))
    }

    /// Puts `bytes` in the file's place in one step. The caller holds the lock.
    fn replace(&self, folder: &Dir, bytes: &[u8]) -> io::Result<()> {
        // A killed writer may have left one.
        match folder.remove_file(NEW_FILE) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let mut new = folder.open_with(NEW_FILE, self.write_options().create_new(true))?;
        if !self.address.secret
            && let Ok(old) = folder.metadata(FILE)
        {
            new.set_permissions(old.permissions())?;
        }
        new.write_all(bytes)?;
        new.sync_all()?;
        folder.rename(NEW_FILE, folder, FILE)?;
        folder.open(".")?.sync_all()
    }

    fn write_options(&self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options.write(true).mode(self.mode(0o666));
        options
    }

    fn mode(&self, usual: u32) -> u32 {
        if self.address.secret { usual & 0o700 } else { usual }
    }

    fn error(&self, error: io::Error) -> StoreError {
        let file = self.file.clone();
        match error.kind() {
            // This is how cap-std, not the system, refuses a link that leads out.
            ErrorKind::PermissionDenied if error.raw_os_error().is_none() => {
                StoreError::PathTraversal { name: self.address.id.clone() }
            }
            ErrorKind::PermissionDenied
            | ErrorKind::ReadOnlyFilesystem
            | ErrorKind::NotADirectory
            | ErrorKind::AlreadyExists
            | ErrorKind::InvalidInput => StoreError::Denied {
                file,
                cause: format!("{error}; the state store must be a folder that this user can write"),
            },
            _ => StoreError::Unavailable { file, cause: error.to_string() },
        }
    }
}

//! Files within the granted folders. `cap-std` resolves every path, so no link leads out.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek};
use std::path::{Component, Path, PathBuf};

use cap_std::ambient_authority;
use cap_std::fs::{Dir, OpenOptions};

use super::error::{ConvertError, Result, fail};

/// A folder that has been granted to activities.
#[derive(Debug, Clone)]
pub struct Folder {
    host: PathBuf,
    guest: String,
    writable: bool,
}

impl Folder {
    /// Grants the folder at `host`, which requests call `guest`.
    pub fn new(host: impl Into<PathBuf>, guest: impl Into<String>, writable: bool) -> Self {
        Self { host: host.into(), guest: guest.into(), writable }
    }
}

/// A path within a granted folder.
pub(super) struct Place<'a> {
    /// The path as the request has it.
    pub name: String,
    folder: &'a Folder,
    within: PathBuf,
}

impl<'a> Place<'a> {
    /// Finds the innermost granted folder that holds `name`.
    pub fn find(name: &str, folders: &'a [Folder]) -> Result<Self> {
        let path = normalize(name);
        let places = folders.iter().filter_map(|folder| {
            let within = path.strip_prefix(normalize(&folder.guest)).ok()?;
            (!within.starts_with("..")).then(|| Self { name: name.to_owned(), folder, within: within.to_owned() })
        });
        let innermost = places.min_by_key(|place| place.within.components().count());
        innermost.ok_or_else(|| {
            let granted: Vec<_> = folders.iter().map(|folder| &folder.guest).collect();
            ConvertError::new(format!(
                "{name:?} is outside the granted folders {granted:?}; grant its folder with --dir"
            ))
        })
    }

    pub fn is_writable(&self) -> bool {
        self.folder.writable
    }

    /// Equal for two names of one file, as far as that can be told before it exists.
    pub fn identity(&self) -> PathBuf {
        let root = self.folder.host.canonicalize();
        let path = root.as_ref().unwrap_or(&self.folder.host).join(&self.within);
        path.canonicalize().unwrap_or(path)
    }

    pub fn open(&self) -> Result<File> {
        let root = self.root()?;
        // Opening a pipe would wait for ever.
        if self.within.as_os_str().is_empty() || !root.metadata(&self.within).map_err(explain)?.is_file() {
            fail!("it is not a file");
        }
        Ok(root.open(&self.within).map_err(explain)?.into_std())
    }

    /// Starts a file that takes this place only once it is complete.
    pub fn draft(&self) -> Result<Draft> {
        let (Some(parent), Some(name)) = (self.within.parent(), self.within.file_name()) else {
            fail!("it is not a file");
        };
        let mut folder = self.root()?;
        if !parent.as_os_str().is_empty() {
            folder = match folder.open_dir(parent) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    folder.create_dir_all(parent).and_then(|()| folder.open_dir(parent))
                }
                opened => opened,
            }
            .map_err(explain)?;
        }
        let temporary = format!(".penstock-{}.part", uuid::Uuid::new_v4().simple());
        let file = folder.open_with(&temporary, OpenOptions::new().read(true).write(true).create_new(true))?;
        Ok(Draft { file: file.into_std(), folder, temporary, name: name.into() })
    }

    fn root(&self) -> Result<Dir> {
        Ok(Dir::open_ambient_dir(&self.folder.host, ambient_authority())?)
    }
}

/// An output under a temporary name, removed unless it is published.
pub(super) struct Draft {
    pub file: File,
    folder: Dir,
    temporary: String,
    name: PathBuf,
}

impl Draft {
    pub fn publish(mut self, overwrite: bool) -> Result<()> {
        if !overwrite && let Ok(existing) = self.folder.symlink_metadata(&self.name) {
            // A retried activity finds its own earlier output, and that is no conflict.
            if existing.is_file() && self.is_there_already()? {
                return Ok(());
            }
            fail!("it exists with other content; set \"overwrite\": true, or an \"output_folder\"");
        }
        self.file.sync_all()?;
        Ok(self.folder.rename(&self.temporary, &self.folder, &self.name)?)
    }

    fn is_there_already(&mut self) -> io::Result<bool> {
        let mut existing = self.folder.open(&self.name)?;
        if existing.metadata()?.len() != self.file.metadata()?.len() {
            return Ok(false);
        }
        self.file.rewind()?;
        let mut ours = BufReader::with_capacity(1 << 16, &self.file);
        let mut theirs = Vec::new();
        loop {
            let chunk = ours.fill_buf()?;
            theirs.resize(chunk.len(), 0);
            existing.read_exact(&mut theirs)?;
            if chunk.is_empty() || chunk != theirs {
                return Ok(chunk.is_empty());
            }
            ours.consume(theirs.len());
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // Gone already if it was published.
        let _ = self.folder.remove_file(&self.temporary);
    }
}

/// A guest's working folder is its root, so `data`, `./data` and `/data` are one path.
fn normalize(path: &str) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in Path::new(path).components() {
        match component {
            Component::ParentDir if normal.file_name().is_some() => {
                normal.pop();
            }
            Component::ParentDir | Component::Normal(_) => normal.push(component),
            Component::Prefix(_) | Component::RootDir | Component::CurDir => {}
        }
    }
    normal
}

fn explain(error: io::Error) -> ConvertError {
    // This is how cap-std, not the system, refuses a link that leads out.
    if error.kind() == ErrorKind::PermissionDenied && error.raw_os_error().is_none() {
        return ConvertError::new(
            "a link on its path is absolute, or leads outside the granted folder; use the real path",
        );
    }
    error.into()
}

//! Keeps compiled components on disk, uncompressed, so that a warm start only maps a file.
//!
//! An entry is wasmtime's serialized component followed by its CRC-32. A cache that cannot be used
//! costs time and nothing else.

use std::fs::{self, DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

const MAX_BYTES: u64 = 2 << 30;
const SUFFIX: &str = ".cwasm";

/// How long to wait for another process that is compiling the same component.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Cache {
    folder: PathBuf,
}

impl Cache {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder }
    }

    /// The entry for a component as this engine compiles it.
    pub(super) fn entry(&self, engine: &wasmtime::Engine, digest: &str) -> io::Result<Entry<'_>> {
        let mut folder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        folder.recursive(true).create(&self.folder)?;
        check_private(&fs::metadata(&self.folder)?)?;

        let mut settings = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut settings);
        Ok(Entry { cache: self, path: self.folder.join(format!("{digest}-{:016x}{SUFFIX}", settings.finish())) })
    }

    /// Removes the entries used longest ago, until the rest fit.
    fn trim(&self) -> io::Result<()> {
        let describe = |file: fs::DirEntry| {
            let metadata = file.metadata().ok().filter(|_| file.file_name().to_string_lossy().ends_with(SUFFIX))?;
            Some((metadata.modified().ok()?, metadata.len(), file.path()))
        };
        let mut entries: Vec<_> = fs::read_dir(&self.folder)?.flatten().filter_map(describe).collect();
        entries.sort();
        let mut kept = 0;
        for (_, size, path) in entries.into_iter().rev() {
            if kept > 0 && kept + size > MAX_BYTES {
                fs::remove_file(path)?;
            }
            kept += size;
        }
        Ok(())
    }
}

pub(super) struct Entry<'a> {
    cache: &'a Cache,
    path: PathBuf,
}

impl Entry<'_> {
    /// Its path, if it is there and whole.
    pub(super) fn verified(&self) -> io::Result<PathBuf> {
        let mut file = File::open(&self.path)?;
        let metadata = file.metadata()?;
        check_private(&metadata)?;

        let (mut checksum, mut buffer) = (crc32fast::Hasher::new(), vec![0; 128 << 10]);
        let mut body = (&file).take(metadata.len().saturating_sub(4));
        while let read @ 1.. = body.read(&mut buffer)? {
            checksum.update(&buffer[..read]);
        }
        let mut recorded = [0; 4];
        file.read_exact(&mut recorded)?;
        if checksum.finalize().to_le_bytes() != recorded {
            return Err(io::Error::other("the entry is damaged"));
        }
        // Marks it as used, for `trim`. A read-only cache still serves.
        let _ = file.set_modified(SystemTime::now());
        Ok(self.path.clone())
    }

    /// Makes processes that start together compile once. The turn ends when the result is dropped.
    pub(super) fn wait_for_turn(&self) -> Option<Turn> {
        let path = self.path.with_extension("lock");
        let (file, asked) = (File::create(&path).ok()?, Instant::now());
        while matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)) && asked.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(10));
        }
        Some(Turn { path, _locked: file })
    }

    /// Replaces the entry in one step, so that a file in use is never changed.
    pub(super) fn write(&self, compiled: &[u8]) -> io::Result<()> {
        let mut file = tempfile::Builder::new().suffix(SUFFIX).tempfile_in(&self.cache.folder)?;
        file.write_all(compiled)?;
        file.write_all(&crc32fast::hash(compiled).to_le_bytes())?;
        file.persist(&self.path)?;
        self.cache.trim()
    }
}

pub(super) struct Turn {
    path: PathBuf,
    _locked: File,
}

impl Drop for Turn {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// The cache holds machine code, so another user must not be able to put any there.
#[cfg(unix)]
fn check_private(metadata: &fs::Metadata) -> io::Result<()> {
    use std::os::unix::fs::MetadataExt;
    let owner_is_trusted = metadata.uid() == 0 || metadata.uid() == nix::unistd::geteuid().as_raw();
    if owner_is_trusted && (metadata.mode() & 0o022 == 0) {
        return Ok(());
    }
    Err(io::Error::other("other users can write to it; make it yours alone, with chmod 700"))
}

#[cfg(not(unix))]
fn check_private(_metadata: &fs::Metadata) -> io::Result<()> {
    Ok(())
}

//! Passwords and certificates, which may be replaced in their files while a client runs.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use crate::{Error, Result, environment::variable};

const MAX_FILE_BYTES: u64 = 1024 * 1024;

/// Makes a value of a file's bytes, or says what is wrong with them.
type Parse<T> = fn(Vec<u8>) -> Result<T, &'static str>;

#[derive(Clone)]
pub(in crate::backend::redis) struct Secret<T> {
    /// Not parking_lot's, which would keep a `RedisConfig` from crossing `catch_unwind`.
    last: Arc<Mutex<T>>,
    file: Option<(PathBuf, Parse<T>)>,
}

impl<T: Clone> Secret<T> {
    pub fn new(value: T) -> Self {
        Self { last: Arc::new(value.into()), file: None }
    }

    /// Reads the file that the variable `name` names, if it is set.
    pub fn from_file_in(name: &str, parse: Parse<T>) -> Result<Option<Self>> {
        let Some(path) = variable(name)? else {
            return Ok(None);
        };
        // The value is not shown, since it may be the secret itself.
        let value = read(path.as_ref(), parse)
            .map_err(|problem| Error::invalid(format!("{name}: cannot read the file that it names: {problem}")))?;
        // A pipe can be read only once.
        let path = std::path::absolute(path).ok().filter(|path| path.is_file());
        Ok(Some(Self { file: path.map(|path| (path, parse)), ..Self::new(value) }))
    }

    /// What the file holds now. While it is missing or being rewritten, the last value stands.
    pub fn current(&self) -> T {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((path, parse)) = &self.file {
            match read(path, *parse) {
                Ok(value) => *last = value,
                Err(problem) => tracing::warn!(?path, problem, "cannot read a Redis secret again; using the last one"),
            }
        }
        last.clone()
    }
}

fn read<T>(path: &Path, parse: Parse<T>) -> Result<T, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(0) => Err("it is empty".to_owned()),
        Ok(length) if length as u64 > MAX_FILE_BYTES => Err("it is over 1 MiB".to_owned()),
        Ok(_) => Ok(parse(bytes)?),
        Err(error) => Err(format!("{error}; give the path of a readable file, not its contents")),
    }
}

/// Drops what editors add: a byte-order mark, and one line end.
pub(super) fn password_in(bytes: Vec<u8>) -> Result<String, &'static str> {
    let text = String::from_utf8(bytes).map_err(|_| "the file is not UTF-8: save it as UTF-8")?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    Ok(text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(text).to_owned())
}

//! Opens the text files that users pass, in whichever Unicode encoding their tools saved them.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read},
    path::Path,
};

use anyhow::{Context, Result, bail};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use penstock_core::printable;

/// What to call `path` in a message.
pub fn label(path: &Path) -> String {
    if is_stdin(path) {
        return "stdin".to_owned();
    }
    printable(&path.to_string_lossy()).into_owned()
}

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// Opens a file, or stdin for `-`, without reading from it.
pub fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    if is_stdin(path) {
        return Ok(Box::new(io::stdin()));
    }
    if path.is_dir() {
        bail!("{} is a folder; name a file", label(path));
    }
    let file = File::open(path).with_context(|| format!("cannot read {}", label(path)))?;
    Ok(Box::new(file))
}

/// Drops a byte-order mark and turns UTF-16 into UTF-8. Other bytes pass unchecked.
pub fn decode(mut source: impl Read + 'static) -> io::Result<impl BufRead> {
    let mut head = Vec::new();
    // Two bytes settle it for most files, and a pipe may not have more until it is answered.
    source.by_ref().take(2).read_to_end(&mut head)?;
    if matches!(head[..], [0, 0] | [0xff, 0xfe] | [0xef, 0xbb]) {
        source.by_ref().take(2).read_to_end(&mut head)?;
    }
    let (mark, encoding) = match head[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, ..] => {
            return Err(io::Error::other("it is UTF-32 or not text; save it as UTF-8"));
        }
        [0xef, 0xbb, 0xbf, ..] => (3, None),
        [0xff, 0xfe, ..] => (2, Some(UTF_16LE)),
        [0xfe, 0xff, ..] => (2, Some(UTF_16BE)),
        // YAML and JSON start with an ASCII character, so a zero byte shows UTF-16 without a mark.
        [_, 0] => (0, Some(UTF_16LE)),
        [0, _] => (0, Some(UTF_16BE)),
        _ => (0, None),
    };
    let bytes = Cursor::new(head.split_off(mark)).chain(source);
    let text: Box<dyn Read> = match encoding {
        Some(_) => Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).build(bytes)),
        None => Box::new(bytes),
    };
    Ok(BufReader::with_capacity(64 << 10, text))
}

/// Reads a whole file of at most `limit_mib` MiB.
pub fn read(path: &Path, limit_mib: usize) -> Result<String> {
    let name = label(path);
    let limit = limit_mib << 20;
    let mut bytes = Vec::new();
    decode(open(path)?)
        .and_then(|text| text.take(limit as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    if bytes.len() > limit {
        bail!("{name} is over the limit of {limit_mib} MiB; split it up");
    }
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
        anyhow::anyhow!("{name}, line {line}: this is not UTF-8 or UTF-16; save the file as UTF-8")
    })
}

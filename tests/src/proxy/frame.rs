//! Finds where RESP frames end, so that the proxy can drop or edit whole ones.

/// The length of the first frame in `bytes`, or `None` while it is incomplete.
pub(super) fn length(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut missing) = (0, 1_usize);
    while missing > 0 {
        let rest = bytes.get(at..)?;
        let end = rest.iter().position(|byte| *byte == b'\n')?;
        // A null has a negative count, and so no body.
        let count = || str::from_utf8(rest.get(1..end - 1)?).ok()?.parse::<usize>().ok();
        at += end + 1;
        missing -= 1;
        match rest[0] {
            b'$' | b'=' | b'!' => at += count().map_or(0, |length| length + 2),
            b'*' | b'>' | b'~' => missing += count().unwrap_or(0),
            b'%' => missing += 2 * count().unwrap_or(0),
            _ => {}
        }
    }
    (at <= bytes.len()).then_some(at)
}

/// Whether `frame` is a published message, as opposed to a reply or a subscription's receipt.
pub(super) fn is_message(frame: &[u8]) -> bool {
    frame.starts_with(b">") && contains(&frame[..frame.len().min(20)], b"message\r\n")
}

pub(super) fn contains(bytes: &[u8], needle: &[u8]) -> bool {
    needle.is_empty() || bytes.windows(needle.len()).any(|window| window == needle)
}

/// Overwrites each occurrence of `text`. The frame keeps its length.
pub(super) fn blot_out(frame: &mut [u8], text: &[u8]) {
    for start in 0..frame.len() {
        if frame[start..].starts_with(text) {
            frame[start..start + text.len()].fill(b'x');
        }
    }
}

/// Replaces the first occurrence of `text`.
pub(super) fn replace(frames: &mut Vec<u8>, text: &str, replacement: &str) {
    if let Some(start) = frames.windows(text.len()).position(|window| window == text.as_bytes()) {
        frames.splice(start..start + text.len(), replacement.bytes());
    }
}

/// Replaces the port of each loopback address in a reply to `CLUSTER SLOTS` or `SENTINEL GET-MASTER-ADDR-BY-NAME`.
/// The frame keeps its length, since every port of the tests has five digits.
pub(super) fn replace_ports(frame: &mut [u8], mut replace: impl FnMut(u16) -> u16) {
    const BEFORE_A_PORT: [&[u8]; 2] = [b"127.0.0.1\r\n:", b"127.0.0.1\r\n$5\r\n"];
    if !frame.starts_with(b"*") {
        return;
    }
    for start in 0..frame.len() {
        if let Some(before) = BEFORE_A_PORT.iter().find(|before| frame[start..].starts_with(before)) {
            let digits = &mut frame[start + before.len()..][..5];
            let port = String::from_utf8_lossy(digits).parse().expect("a port of five digits");
            digits.copy_from_slice(replace(port).to_string().as_bytes());
        }
    }
}

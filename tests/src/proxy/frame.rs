//! Finds where RESP frames end, so that the proxy can drop whole ones.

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

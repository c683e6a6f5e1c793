//! Numbers are big-endian, and text follows its 16-bit length.

use std::time::Duration;

const NEVER: u64 = 1 << 53;

#[derive(Default)]
pub(super) struct Writer(pub Vec<u8>);

impl Writer {
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn u8(&mut self, value: u8) -> &mut Self {
        self.raw(&[value])
    }

    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.raw(&value.to_be_bytes())
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.raw(&value.to_be_bytes())
    }

    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.raw(&value.to_be_bytes())
    }

    pub fn millis(&mut self, duration: Duration) -> &mut Self {
        self.u32(duration.as_millis() as u32)
    }

    pub fn micros(&mut self, duration: Duration) -> &mut Self {
        self.u64(duration.as_micros() as u64)
    }

    pub fn text(&mut self, text: &str) -> &mut Self {
        self.u16(text.len() as u16).raw(text.as_bytes())
    }

    /// Puts the length before whatever `write` writes. The limits on names keep it far below 64 KiB.
    pub fn sized(&mut self, write: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.u16(0).0.len();
        write(self);
        let length = (self.0.len() - start) as u16;
        self.0[start - 2..start].copy_from_slice(&length.to_be_bytes());
        self
    }
}

pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.u8().map(|byte| byte == 1)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    pub fn millis(&mut self) -> Option<Duration> {
        self.u32().map(|millis| Duration::from_millis(millis.into()))
    }

    pub fn micros_or_never(&mut self) -> Option<Option<Duration>> {
        self.u64().map(|micros| (micros < NEVER).then(|| Duration::from_micros(micros)))
    }

    pub fn sized(&mut self) -> Option<&'a [u8]> {
        let length = u16::from_be_bytes(self.array()?);
        self.0.split_off(..usize::from(length))
    }

    pub fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.sized()?).ok()
    }
}

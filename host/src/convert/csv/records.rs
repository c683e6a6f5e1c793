//! Splits text into records of fields.
//!
//! The `csv` crate's reader hides which fields were quoted, has no bound on a record, and takes a
//! quote that is never closed to run to the end of the file. So this drives its parser directly.

use std::io::BufRead;
use std::ops::Range;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use crate::convert::error::{ConvertError, Result, fail};
use crate::convert::table::{MAX_COLUMNS, MAX_ROW_BYTES};

#[derive(Default)]
pub(super) struct Record {
    /// The line that it starts on.
    pub line: u64,
    text: String,
    fields: Vec<(Range<usize>, bool)>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Field<'a> {
    pub text: &'a str,
    pub quoted: bool,
}

impl Record {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        self.fields
            .iter()
            .map(|(range, quoted)| Field { text: self.text.get(range.clone()).unwrap_or_default(), quoted: *quoted })
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }
}

pub(super) struct Records<R> {
    input: R,
    parser: Reader,
    buffer: Vec<u8>,
    line: u64,
    previous: u8,
    spaced: bool,
}

impl<R: BufRead> Records<R> {
    /// `line` is the number of the first line of `input`.
    pub fn new(input: R, delimiter: u8, line: u64) -> Self {
        Self {
            input,
            parser: ReaderBuilder::new().delimiter(delimiter).build(),
            buffer: vec![0; 4096],
            line,
            previous: 0,
            spaced: false,
        }
    }

    /// Takes one space after a delimiter to be part of the delimiter.
    pub fn spaced(mut self, spaced: bool) -> Self {
        self.spaced = spaced;
        self
    }

    /// Reads the next record, or returns false at the end.
    pub fn read(&mut self, record: &mut Record) -> Result<bool> {
        record.fields.clear();
        let (mut start, mut end) = (0, 0);
        // The current field's first byte, and the last one before its terminator.
        let (mut first, mut last) = (None, 0);
        let mut quotes = 0;
        loop {
            let input = self.input.fill_buf()?;
            let at_end = input.is_empty();
            if at_end && first.is_none() && record.fields.is_empty() {
                return Ok(false);
            }
            // A line break ends the last record, unless it falls within quotes.
            let input = if at_end { b"\n" } else { input };
            let (result, read, written) = self.parser.read_field(input, &mut self.buffer[end..]);
            end += written;
            for &byte in &input[..read] {
                let is_break = matches!(byte, b'\r' | b'\n');
                if first.is_none() && !is_break {
                    first = Some(byte);
                    if record.fields.is_empty() {
                        record.line = self.line;
                    }
                }
                quotes += usize::from(byte == b'"');
                self.line += u64::from(is_break && (self.previous, byte) != (b'\r', b'\n'));
                (last, self.previous) = (self.previous, byte);
            }
            if !at_end {
                self.input.consume(read);
            }

            let line = record.line;
            match result {
                ReadFieldResult::Field { record_end } => {
                    let quoted = first.take() == Some(b'"');
                    let quotes = std::mem::take(&mut quotes);
                    // Two quotes enclose the field, and each one within it is doubled.
                    let within = self.buffer[start..end].iter().filter(|&&byte| byte == b'"');
                    if quoted && (last != b'"' || quotes != 2 + 2 * within.count()) {
                        fail!("line {line} has text after a closing quote; within quotes, write a quote as \"\"");
                    }
                    if record.len() == MAX_COLUMNS {
                        fail!("line {line} has more than {MAX_COLUMNS} fields");
                    }
                    record.fields.push((start..end, quoted));
                    start = end;
                    if record_end {
                        let text = str::from_utf8(&self.buffer[..end]);
                        let text = text.map_err(|error| ConvertError::new(error.to_string()))?;
                        text.clone_into(&mut record.text);
                        return Ok(true);
                    }
                    if self.spaced && self.input.fill_buf()?.starts_with(b" ") {
                        self.input.consume(1);
                    }
                }
                ReadFieldResult::OutputFull if end >= MAX_ROW_BYTES => {
                    fail!("the row at line {line} exceeds {} MiB; is a quote left open there?", MAX_ROW_BYTES >> 20)
                }
                ReadFieldResult::OutputFull => self.buffer.resize(end * 2, 0),
                ReadFieldResult::InputEmpty if !at_end => {}
                ReadFieldResult::InputEmpty | ReadFieldResult::End => {
                    fail!("a quote in the row at line {line} is never closed; is the file cut off?")
                }
            }
        }
    }
}

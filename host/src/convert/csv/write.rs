//! Writes CSV in which null differs from empty text, and text from the number that it spells.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use super::{DELIMITERS, interpret};
use crate::convert::error::Result;
use crate::convert::table::{Cell, Column, Sink};

pub(in crate::convert) struct CsvSink<'a> {
    out: BufWriter<&'a File>,
    width: usize,
    row_has_values: bool,
    rows_without_values: u64,
}

impl<'a> CsvSink<'a> {
    pub fn new(file: &'a File, columns: &[Column]) -> Result<Self> {
        let mut sink = Self {
            out: BufWriter::with_capacity(1 << 16, file),
            width: columns.len(),
            row_has_values: false,
            rows_without_values: 0,
        };
        for (index, column) in columns.iter().enumerate() {
            sink.cell(index, Cell::Text(column.name.as_str().into()))?;
        }
        if !columns.is_empty() {
            sink.end_row()?;
        }
        Ok(sink)
    }

    fn quoted(&mut self, text: &str) -> io::Result<()> {
        write!(self.out, "\"{}\"", text.replace('"', "\"\""))
    }
}

impl Sink for CsvSink<'_> {
    fn cell(&mut self, column: usize, cell: Cell<'_>) -> Result<()> {
        if column > 0 {
            self.out.write_all(b",")?;
        }
        self.row_has_values |= !matches!(cell, Cell::Null);
        match &cell {
            Cell::Text(text) | Cell::Nested(text) if needs_quotes(text) => self.quoted(text)?,
            // Readers skip an empty line, and the row would be lost.
            Cell::Null if self.width == 1 => self.quoted("")?,
            // With a sign, the exponent is not mistaken for part of a code.
            Cell::Number(text) if !matches!(interpret(text), Cell::Number(_)) => {
                self.out.write_all(text.replace(['e', 'E'], "e+").as_bytes())?;
            }
            _ => self.out.write_all(cell.as_text().unwrap_or_default().as_bytes())?,
        }
        Ok(())
    }

    fn end_row(&mut self) -> Result<()> {
        self.rows_without_values += u64::from(!std::mem::take(&mut self.row_has_values));
        Ok(self.out.write_all(b"\n")?)
    }

    fn finish(mut self: Box<Self>, warnings: &mut Vec<String>) -> Result<()> {
        if self.rows_without_values > 0 && self.width > 1 {
            warnings.push(format!(
                "{} row(s) hold only nulls, and in CSV those look like empty rows, which readers may skip",
                self.rows_without_values
            ));
        }
        Ok(self.out.flush()?)
    }
}

fn needs_quotes(text: &str) -> bool {
    text.bytes().any(|byte| b"\"\r\n".contains(&byte) || DELIMITERS.contains(&byte))
        || text.trim().is_empty()
        || !matches!(interpret(text), Cell::Text(_))
}

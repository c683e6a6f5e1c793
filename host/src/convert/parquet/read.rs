//! Reads Parquet as a table, a batch at a time.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Seek};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_array::{Array, ArrayRef, Float64Array, RecordBatch, StringArray};
use arrow_cast::{CastOptions, cast, cast_with_options};
use arrow_json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder};
use arrow_schema::{ArrowError, DataType, FieldRef};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::basic::ConvertedType;
use parquet::file::metadata::RowGroupMetaData;
use serde_json::value::RawValue;

use super::{BATCH_BYTES, BATCH_ROWS};
use crate::convert::Job;
use crate::convert::error::{ConvertError, Result, fail};
use crate::convert::table::{Cell, Column, ColumnType, Sink, Table, write_json_string};

pub(in crate::convert) struct ParquetTable<'a> {
    job: &'a Job<'a>,
    columns: Vec<Column>,
    batches: ParquetRecordBatchReader,
    rows: u64,
}

impl<'a> ParquetTable<'a> {
    pub fn open(job: &'a Job<'a>) -> Result<Self> {
        let builder = ParquetRecordBatchReaderBuilder::try_new(job.input.try_clone()?).map_err(unreadable)?;
        let mut names = HashSet::new();
        let mut columns = Vec::new();
        for field in builder.parquet_schema().root_schema().get_fields() {
            if !names.insert(field.name()) {
                fail!("it has the column {:?} twice", field.name());
            }
            // Text outputs take each cell as it comes, so no other type matters here.
            let holds = match field.get_basic_info().converted_type() {
                ConvertedType::JSON => ColumnType::Json,
                _ => ColumnType::Text,
            };
            let name = field.name().to_owned();
            columns.push(Column { name, holds });
        }
        let groups = builder.metadata().row_groups().iter();
        let row_bytes = groups.map(row_bytes);
        let row_bytes = usize::try_from(row_bytes.max().unwrap_or(1)).unwrap_or(1);
        let batch_rows = (BATCH_BYTES / row_bytes.max(1)).clamp(1, BATCH_ROWS);
        Ok(Self {
            job,
            columns,
            rows: builder.metadata().file_metadata().num_rows().unsigned_abs(),
            batches: builder.with_batch_size(batch_rows).build().map_err(unreadable)?,
        })
    }

    /// Parquet to Parquet: the bytes keep every type.
    pub fn copy_file(self, mut output: &File) -> Result<u64> {
        let mut input = self.job.input;
        input.rewind()?;
        io::copy(&mut input, &mut output)?;
        Ok(self.rows)
    }

    fn copy_batch(&self, batch: &RecordBatch, sink: &mut dyn Sink) -> Result<()> {
        let options = EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(Exact));
        let mut encoders = Vec::new();
        for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            encoders.push(make_encoder(field, array, &options).map_err(|error| {
                ConvertError::new(format!("column {:?} has no form as text: {error}", field.name()))
            })?);
        }
        let mut json = Vec::new();
        for row in 0..batch.num_rows() {
            self.job.tick()?;
            for (index, (encoder, column)) in encoders.iter_mut().zip(&self.columns).enumerate() {
                json.clear();
                if !encoder.is_null(row) {
                    encoder.encode(row, &mut json);
                }
                let cell = Cell::from_json(str::from_utf8(&json).map_err(unreadable)?)?;
                if let (ColumnType::Json, Cell::Text(text)) = (column.holds, &cell)
                    && let Ok(value) = serde_json::from_str::<&RawValue>(text)
                {
                    sink.cell(index, Cell::from_json(value.get())?)?;
                } else {
                    sink.cell(index, cell)?;
                }
            }
            sink.end_row()?;
        }
        Ok(())
    }
}

impl Table for ParquetTable<'_> {
    fn columns(&self) -> &[Column] {
        &self.columns
    }

    fn copy_to(&mut self, sink: &mut dyn Sink) -> Result<u64> {
        let mut rows = 0;
        while !self.columns.is_empty()
            && let Some(batch) = self.batches.next()
        {
            let batch = batch.map_err(unreadable)?;
            self.copy_batch(&batch, sink)?;
            rows += batch.num_rows() as u64;
        }
        if rows != self.rows {
            fail!("it is damaged: it declares {} rows, but holds {rows}", self.rows);
        }
        Ok(rows)
    }
}

/// A row's mean size once it is decoded: a dictionary stores a repeated string only once.
fn row_bytes(group: &RowGroupMetaData) -> i64 {
    let columns = group.columns().iter().map(|column| {
        let decoded = column.unencoded_byte_array_data_bytes().unwrap_or_default();
        decoded.max(column.uncompressed_size()) / group.num_rows().max(1)
    });
    columns.fold(0, |sum, bytes| sum.saturating_add(bytes).saturating_add(8))
}

fn unreadable(error: impl Display) -> ConvertError {
    ConvertError::new(format!("it cannot be read as Parquet: {error}"))
}

/// Takes over where arrow-json would lose a value: it writes NaN as null and an error message in
/// place of a far-off date, and knows no time zone by name, not even UTC.
#[derive(Debug)]
struct Exact;

impl EncoderFactory for Exact {
    fn make_default_encoder<'a>(
        &self,
        _field: &'a FieldRef,
        array: &'a dyn Array,
        _options: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        let as_text = |array: &dyn Array| cast_with_options(array, &DataType::Utf8, &strict);
        let strings = |text: ArrayRef| text.as_string::<i32>().clone();
        let encoder: Box<dyn Encoder> = match array.data_type() {
            DataType::Timestamp(unit, Some(_)) => {
                let in_utc = DataType::Timestamp(*unit, Some("+00:00".into()));
                let in_utc = cast(&cast(array, &DataType::Int64)?, &in_utc)?;
                Box::new(Times(strings(as_text(&in_utc)?)))
            }
            other if other.is_temporal() => Box::new(Times(strings(as_text(array)?))),
            other if other.is_floating() => {
                let values = cast(array, &DataType::Float64)?;
                let values = values.as_primitive::<Float64Type>().clone();
                let text = strings(as_text(array)?);
                Box::new(Floats { values, text })
            }
            _ => return Ok(None),
        };
        Ok(Some(NullableEncoder::new(encoder, array.nulls().cloned())))
    }
}

struct Times(StringArray);

impl Encoder for Times {
    fn encode(&mut self, index: usize, out: &mut Vec<u8>) {
        write_json_string(self.0.value(index), out);
    }
}

struct Floats {
    values: Float64Array,
    text: StringArray,
}

impl Encoder for Floats {
    fn encode(&mut self, index: usize, out: &mut Vec<u8>) {
        let json = match self.values.value(index) {
            f64::INFINITY => "\"Infinity\"",
            f64::NEG_INFINITY => "\"-Infinity\"",
            value if value.is_nan() => "\"NaN\"",
            _ => self.text.value(index),
        };
        out.extend(json.as_bytes());
    }
}

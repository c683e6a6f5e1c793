//! Apache Parquet, through arrow-rs.

mod read;
mod write;

pub(super) use read::ParquetTable;
pub(super) use write::ParquetSink;

/// How much of a file is held as Arrow arrays at once, at most.
const BATCH_ROWS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;

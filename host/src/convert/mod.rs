//! File conversion among CSV, JSON, JSON Lines and Parquet.
//!
//! Files are streamed. Where the output needs columns or types, the input is read twice, so that
//! they are chosen from every row and not from a sample.

mod csv;
mod error;
mod folders;
mod json;
pub(crate) mod json_text;
mod parquet;
mod profile;
mod request;
mod table;
mod text;

use std::cell::Cell;
use std::collections::HashMap;
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use self::csv::{CsvSink, CsvTable};
use self::parquet::{ParquetSink, ParquetTable};
pub use error::ConvertError;
use error::{Result, fail};
pub use folders::Folder;
use folders::Place;
use json::{JsonSink, JsonTable};
pub use request::{Converted, Format, Report, Request};
use table::{Sink, Table};
use text::Text;

/// Converts the request's files, reading and writing only within `folders`.
///
/// This blocks. It asks `cancelled` every 256 rows whether to stop.
///
/// # Errors
/// A path is outside the folders, an input cannot be read as its format, an output would replace
/// another file, or the caller cancelled. Files converted by then stay; no partial file does.
pub fn convert_files(
    request: &Request,
    folders: &[Folder],
    cancelled: &(dyn Fn() -> bool + Sync),
) -> Result<Report, ConvertError> {
    let mut report = Report::default();
    for step in plan(request, folders)? {
        let input = step.input.name.clone();
        let Some(output) = &step.output else {
            let format = request.output_file_type;
            report.warnings.push(format!("{input:?} is {format} already, and was left as it is"));
            report.converted_files.push(input);
            continue;
        };
        let in_input = |error: ConvertError| error.at(format_args!("cannot convert {input:?}"));
        let in_output = |error: ConvertError| error.at(format_args!("cannot write {:?}", output.name));
        let job = Job {
            request,
            input: &step.input.open().map_err(in_input)?,
            format: step.format,
            cancelled,
            ticks: Cell::new(0),
        };
        let draft = output.draft().map_err(in_output)?;
        let mut warnings = Vec::new();
        // The Parquet decoder panics on some damaged files.
        let rows = catch_unwind(AssertUnwindSafe(|| job.write(&draft.file, &mut warnings)))
            .unwrap_or_else(|_| fail!("it is damaged, and its decoder gave up"))
            .map_err(in_input)?;
        draft.publish(request.overwrite).map_err(in_output)?;

        let warnings = warnings.iter().map(|warning| format!("{input:?}: {warning}"));
        report.warnings.extend(warnings);
        report.converted_files.push(output.name.clone());
        let output = output.name.clone();
        report.files.push(Converted { input, output, rows });
    }
    Ok(report)
}

struct Step<'a> {
    input: Place<'a>,
    format: Format,
    /// `None` when the input is its own output.
    output: Option<Place<'a>>,
}

/// Checks every path before anything is written.
fn plan<'a>(request: &Request, folders: &'a [Folder]) -> Result<Vec<Step<'a>>> {
    if request.input_files.is_empty() {
        fail!("\"input_files\" is empty; name at least one file");
    }
    let mut steps = Vec::new();
    let mut claimed = HashMap::new();
    for name in &request.input_files {
        let input = Place::find(name, folders)?;
        input.open().map_err(|error| error.at(format_args!("cannot read {name:?}")))?;
        let Some(format) = Format::of_file(Path::new(name)) else {
            fail!(
                "the format of {name:?} is unknown; its name must end in .csv, .tsv, .txt, .json, .jsonl, .ndjson or .parquet"
            );
        };
        let mut path = Path::new(name).with_extension(request.output_file_type.to_string());
        if let (Some(folder), Some(file)) = (&request.output_folder, path.file_name()) {
            path = Path::new(folder).join(file);
        }
        let output = Place::find(&path.to_string_lossy(), folders)?;
        if let Some(other) = claimed.insert(output.identity(), name) {
            fail!("{other:?} and {name:?} would both become {:?}; convert them to different folders", output.name);
        }
        let output = (output.identity() != input.identity()).then_some(output);
        if let Some(output) = output.as_ref().filter(|output| !output.is_writable()) {
            fail!("{:?} is in a read-only folder; set \"output_folder\" to a writable one", output.name);
        }
        steps.push(Step { input, format, output });
    }
    Ok(steps)
}

/// The conversion of one file.
struct Job<'a> {
    request: &'a Request,
    input: &'a File,
    format: Format,
    cancelled: &'a (dyn Fn() -> bool + Sync),
    ticks: Cell<u8>,
}

impl<'a> Job<'a> {
    fn write(&self, output: &File, warnings: &mut Vec<String>) -> Result<u64> {
        use Format::{Csv, Json, JsonLines, Parquet};

        let target = self.request.output_file_type;
        let mut table: Box<dyn Table + '_> = match (self.format, target) {
            (Json | JsonLines, Json | JsonLines) => {
                return json::copy(self, JsonSink::new(output, target, &[]));
            }
            (Parquet, Parquet) => return ParquetTable::open(self)?.copy_file(output),
            (Csv, _) => Box::new(CsvTable::survey(self, warnings)?),
            (Json | JsonLines, _) => Box::new(JsonTable::survey(self, warnings)?),
            (Parquet, _) => Box::new(ParquetTable::open(self)?),
        };
        let mut sink: Box<dyn Sink + '_> = match target {
            Csv => Box::new(CsvSink::new(output, table.columns())?),
            Json | JsonLines => Box::new(JsonSink::new(output, target, table.columns())),
            Parquet => Box::new(ParquetSink::new(output, table.columns())?),
        };
        let rows = table.copy_to(sink.as_mut())?;
        sink.finish(warnings)?;
        Ok(rows)
    }

    /// The input as text, from its start.
    fn text(&self) -> Result<Text<'a>> {
        Text::new(self.input, self.request.encoding.as_deref())
    }

    /// Counts a row, and fails if the caller has cancelled.
    fn tick(&self) -> Result<()> {
        let ticks = self.ticks.replace(self.ticks.get().wrapping_add(1));
        if ticks == 0 && (self.cancelled)() {
            return Err(ConvertError::cancelled());
        }
        Ok(())
    }
}

//! Reads CSV as a table: one pass for the columns' types, one for the rows.

use std::collections::HashSet;

use super::dialect::{self, TITLE_HINT};
use super::interpret;
use super::records::{Field, Record};
use crate::convert::Job;
use crate::convert::error::{Result, fail};
use crate::convert::profile::Profile;
use crate::convert::table::{Cell, Column, ColumnType, Sink, Table};

pub(in crate::convert) struct CsvTable<'a> {
    job: &'a Job<'a>,
    columns: Vec<Column>,
    /// For each field of a row, whether it belongs to a column.
    used: Vec<bool>,
    /// Quotes mark text, unless the file has them everywhere.
    quotes_mark_text: bool,
}

/// What the first pass learns about one field of the rows.
#[derive(Clone, Default)]
struct Survey {
    profile: Profile,
    commas: bool,
    /// Some value is no number, however its digits are grouped.
    words: bool,
    needless_quotes: bool,
}

impl<'a> CsvTable<'a> {
    pub fn survey(job: &'a Job<'a>, warnings: &mut Vec<String>) -> Result<Self> {
        let mut surveys: Vec<Survey> = Vec::new();
        let mut quotes_mark_text = false;
        let mut scratch = String::new();
        let header = each_row(job, |row| {
            surveys.resize_with(surveys.len().max(row.len()), Survey::default);
            for (field, survey) in row.fields().zip(&mut surveys) {
                quotes_mark_text |= is_bare(field);
                let cell = typed(field.text, job.request.decimal_comma, &mut scratch);
                survey.profile.observe(&cell);
                survey.needless_quotes |= field.quoted && !matches!(cell, Cell::Null) && !field.text.contains(',');
                if let (false, Cell::Text(text)) = (survey.words, &cell) {
                    survey.commas |= text.contains(',');
                    survey.words = !is_formatted_number(text);
                }
            }
            Ok(())
        })?;
        quotes_mark_text |= header.fields().any(is_bare);
        surveys.resize_with(surveys.len().max(header.len()), Survey::default);

        let (mut columns, mut used) = (Vec::new(), Vec::new());
        let mut names = HashSet::new();
        for (index, (field, survey)) in header.fields().zip(&surveys).enumerate() {
            let name = match field.text.trim() {
                // Spreadsheets save columns that were once touched.
                "" if survey.profile.is_empty() => {
                    used.push(false);
                    continue;
                }
                // pandas and R leave their index unnamed.
                "" if index == 0 => "column_1",
                "" => fail!(
                    "column {} has values, but no name in the header at line {}; name it or, {TITLE_HINT}",
                    index + 1,
                    header.line
                ),
                name => name,
            };
            if !names.insert(name) {
                fail!("the header at line {} has {name:?} twice; rename one", header.line);
            }
            let marked = quotes_mark_text && survey.needless_quotes;
            let holds = match marked || survey.profile.has_uneven_padding() {
                true => ColumnType::Text,
                false => survey.profile.column_type(),
            };
            if survey.commas && !survey.words {
                warnings.push(format!(
                    "column {name:?} has numbers with commas and stays text; save it without thousands separators and, if the commas are decimal marks, set \"decimal_comma\": true"
                ));
            }
            used.push(true);
            columns.push(Column { name: name.to_owned(), holds });
        }
        if let Some(first) = columns.first()
            && first.holds != ColumnType::Text
            && matches!(interpret(&first.name), Cell::Number(_))
        {
            warnings.push(format!(
                "line {} was taken as the header, but starts with a number like the rows; add a header if it has none",
                header.line
            ));
        }
        Ok(Self { job, columns, used, quotes_mark_text })
    }
}

impl Table for CsvTable<'_> {
    fn columns(&self) -> &[Column] {
        &self.columns
    }

    fn copy_to(&mut self, sink: &mut dyn Sink) -> Result<u64> {
        let mut rows = 0;
        let mut scratch = String::new();
        each_row(self.job, |row| {
            let padded = row.fields().chain(std::iter::repeat(Field::default()));
            let fields = padded.zip(&self.used).filter_map(|(field, used)| used.then_some(field));
            for (index, (field, column)) in fields.zip(&self.columns).enumerate() {
                let written = !field.text.is_empty() || (field.quoted && self.quotes_mark_text);
                let cell = match column.holds {
                    ColumnType::Text if written => Cell::Text(field.text.into()),
                    _ => typed(field.text, self.job.request.decimal_comma, &mut scratch),
                };
                sink.cell(index, cell)?;
            }
            rows += 1;
            sink.end_row()
        })?;
        Ok(rows)
    }
}

/// Visits the rows that are not empty, checks them against the header, and returns the header.
fn each_row(job: &Job<'_>, mut visit: impl FnMut(&Record) -> Result<()>) -> Result<Record> {
    let mut records = dialect::records(job)?;
    let mut header = Record::default();
    while header.is_blank() {
        job.tick()?;
        if !records.read(&mut header)? {
            return Ok(Record::default());
        }
    }
    let named = filled(&header);
    let quotes_everywhere = !header.fields().any(is_bare);
    let mut row = Record::default();
    while records.read(&mut row)? {
        job.tick()?;
        if row.is_blank() && (quotes_everywhere || row.fields().all(|field| !field.quoted)) {
            continue;
        }
        if row.len() < named || (row.len() > header.len() && filled(&row) > header.len()) {
            fail!(
                "line {} has {} field(s), but the header at line {} has {}; a value that holds the delimiter needs quotes, and {TITLE_HINT}",
                row.line,
                row.len(),
                header.line,
                header.len()
            );
        }
        visit(&row)?;
    }
    Ok(header)
}

/// How many fields a record has, less the blank ones at its end.
fn filled(record: &Record) -> usize {
    let filled = record.fields().zip(1..).filter(|(field, _)| !field.text.trim().is_empty());
    filled.last().map_or(0, |(_, count)| count)
}

fn is_bare(field: Field<'_>) -> bool {
    !field.quoted && !field.text.is_empty()
}

/// Whether this is like `1,5`, `1,234.5` or `1 234,5`.
fn is_formatted_number(text: &str) -> bool {
    let mut groups = text.trim_start_matches('-').split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']);
    groups.all(|group| !group.is_empty() && group.bytes().all(|byte| byte.is_ascii_digit()))
}

fn typed<'a>(field: &'a str, decimal_comma: bool, scratch: &'a mut String) -> Cell<'a> {
    if !decimal_comma || !field.contains([',', '.']) {
        return interpret(field);
    }
    // Swapping both makes `1.234`, where the point groups thousands, no number.
    scratch.clear();
    scratch.extend(field.chars().map(|c| match c {
        ',' => '.',
        '.' => ',',
        other => other,
    }));
    match interpret(scratch) {
        number @ Cell::Number(_) => number,
        _ => Cell::Text(field.into()),
    }
}

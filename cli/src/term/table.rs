//! Aligned columns of text.

use penstock_core::printable;
use unicode_width::UnicodeWidthStr;

use super::{Paint, Tone, shorten};

const GAP: usize = 2;

/// A piece of printable text.
#[derive(Clone, Default)]
pub struct Cell {
    pub text: String,
    pub tone: Tone,
    whole: bool,
}

impl Cell {
    pub fn new(text: impl ToString) -> Self {
        Self { text: printable(&text.to_string()).into_owned(), ..Self::default() }
    }

    pub fn maybe(text: Option<impl ToString>) -> Self {
        text.map(Self::new).unwrap_or_default()
    }

    pub fn tone(self, tone: Tone) -> Self {
        Self { tone, ..self }
    }

    /// Never shortened, because people copy it.
    pub fn whole(self) -> Self {
        Self { whole: true, ..self }
    }
}

/// Rows under headings. A column with nothing in it is left out.
pub struct Table {
    headings: Vec<Cell>,
    rows: Vec<Vec<Cell>>,
}

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        let heading = |text: &&str| Cell::new(text).tone(Tone::Faint).whole();
        Self { headings: headings.iter().map(heading).collect(), rows: Vec::new() }
    }

    pub fn row(&mut self, cells: impl Into<Vec<Cell>>) {
        self.rows.push(cells.into());
    }

    /// The headings and then each row, padded, and squeezed into `limit` columns where possible.
    pub fn lines(&self, limit: Option<usize>) -> Vec<Vec<Cell>> {
        if self.rows.is_empty() {
            return Vec::new();
        }
        let widths = self.widths(limit.unwrap_or(usize::MAX));
        let pad = |row: &Vec<Cell>| {
            let mut line = Vec::new();
            let mut owed = 0;
            for (cell, &width) in row.iter().zip(&widths).filter(|(_, width)| **width > 0) {
                let text = shorten(&cell.text, width);
                let spare = width.saturating_sub(text.width()) + GAP;
                if !text.is_empty() {
                    line.push(Cell::new(" ".repeat(std::mem::take(&mut owed))));
                    line.push(Cell { text, ..*cell });
                }
                owed += spare;
            }
            line
        };
        [&self.headings].into_iter().chain(&self.rows).map(pad).collect()
    }

    pub fn render(&self, paint: Paint, limit: Option<usize>) -> String {
        let mut text = String::new();
        for line in self.lines(limit) {
            text.extend(line.iter().map(|cell| paint.with(cell.tone, &cell.text)));
            text.push('\n');
        }
        text
    }

    fn widths(&self, limit: usize) -> Vec<usize> {
        let widest = |column: usize, only_whole: bool| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            let cells = cells.filter(|cell| cell.whole || !only_whole);
            cells.map(|cell| cell.text.width()).max().unwrap_or(0)
        };
        let (mut widths, floors): (Vec<_>, Vec<_>) = (self.headings.iter().enumerate())
            .map(|(column, heading)| match widest(column, false) {
                0 => (0, 0),
                width => {
                    let heading = heading.text.width();
                    (width.max(heading), widest(column, true).max(heading))
                }
            })
            .unzip();
        let total: usize = widths.iter().filter(|w| **w > 0).map(|w| w + GAP).sum();
        for _ in limit..total.saturating_sub(GAP) {
            let roomy = (0..widths.len()).filter(|&column| widths[column] > floors[column]);
            match roomy.max_by_key(|&column| widths[column]) {
                Some(column) => widths[column] -= 1,
                None => break,
            }
        }
        widths
    }
}

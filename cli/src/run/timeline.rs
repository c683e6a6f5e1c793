//! `--timeline`: who waited and who held, drawn on the terminal.

use std::{
    collections::HashSet,
    io,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use penstock_core::printable;
use penstock_host::{Definition, Phase};
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use crate::term::{self, Paint, Tone};

/// More rows than this cannot be taken in, and a batch may have millions.
const MAX_ROWS: usize = 60;
const LABEL_WIDTH: usize = 26;
const FIGURES_WIDTH: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Doing {
    Waiting,
    Holding,
    BackingOff,
    Nothing,
}

struct Row {
    label: String,
    /// What the call did from each moment on.
    changes: Vec<(Duration, Doing)>,
    failure: Option<String>,
}

#[derive(Default)]
struct State {
    rows: Vec<Row>,
    calls: u64,
    holding: HashSet<u64>,
    most_at_once: usize,
}

pub struct Timeline {
    started: Instant,
    state: Mutex<State>,
}

impl Timeline {
    pub fn start() -> Self {
        Self { started: Instant::now(), state: Mutex::default() }
    }

    /// Calls must begin in the order of their indexes.
    pub fn begin(&self, index: u64, input: &str) {
        let mut state = self.state();
        state.calls = index + 1;
        if state.rows.len() < MAX_ROWS {
            state.rows.push(Row { label: label(input), changes: Vec::new(), failure: None });
        }
    }

    pub fn note(&self, index: u64, phase: &Phase) {
        let doing = match phase {
            Phase::Waiting => Doing::Waiting,
            Phase::Granted { .. } | Phase::Running => Doing::Holding,
            Phase::Finished => Doing::Nothing,
            Phase::Retrying { .. } => Doing::BackingOff,
            _ => return,
        };
        self.change(index, doing);
    }

    pub fn end(&self, index: u64, failure: Option<&str>) {
        self.change(index, Doing::Nothing);
        if let Some(row) = self.state().rows.get_mut(index as usize) {
            row.failure = failure.map(|code| term::shorten(&printable(code), 20));
        }
    }

    fn change(&self, index: u64, doing: Doing) {
        let mut state = self.state();
        match doing {
            Doing::Holding => state.holding.insert(index),
            _ => state.holding.remove(&index),
        };
        state.most_at_once = state.most_at_once.max(state.holding.len());
        if let Some(row) = state.rows.get_mut(index as usize)
            && row.changes.last().is_none_or(|(_, last)| *last != doing)
        {
            row.changes.push((self.started.elapsed(), doing));
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn render(&self, activity: &Definition) -> String {
        let (state, paint) = (self.state(), Paint::stderr());
        let moments = || state.rows.iter().flat_map(|row| &row.changes).map(|(at, _)| *at);
        let (Some(start), Some(end)) = (moments().min(), moments().max()) else {
            return String::new();
        };
        let labels = state.rows.iter().map(|row| row.label.width()).max().unwrap_or(0);
        let failures = state.rows.iter().flat_map(|row| &row.failure).map(|code| code.width() + 1);
        let margins = labels + 2 + FIGURES_WIDTH + failures.max().unwrap_or(0) + 1;
        let columns = term::width(&io::stderr()).unwrap_or(80).min(140).saturating_sub(margins).max(20);
        let step = ((end - start) / columns as u32).max(Duration::from_nanos(1));

        let locks: Vec<_> = activity.locks.iter().map(|lock| lock.name.to_string()).collect();
        let (under, active, past) = match locks.is_empty() {
            true => (String::new(), "running", "ran"),
            false => (format!(" under lock {}", locks.join(", ")), "holding", "held"),
        };
        let title = format!(
            "{}{under}: {}, at most {} at once",
            printable(&activity.name),
            term::count(state.calls, "call"),
            state.most_at_once
        );
        let axis =
            format!("{:labels$}  0{:>width$}{:>8}{past:>8}", "", figure(end - start), "waited", width = columns - 1);
        let mut text = format!("\n{}\n\n{}\n", paint.with(Tone::Strong, &title), paint.with(Tone::Faint, &axis));
        // In the order of their turns, which makes the limit visible as a staircase.
        let mut rows: Vec<_> = state.rows.iter().collect();
        rows.sort_by_key(|row| row.first_held().unwrap_or(Duration::MAX));
        for row in rows {
            let cells = row.cells(start, step, columns);
            let bar: String = cells.chunk_by(|a, b| a == b).map(|run| draw(paint, run[0], run.len())).collect();
            let failure = row.failure.as_ref().map(|code| format!(" {}", paint.with(Tone::Bad, code)));
            text += &format!(
                "{}{}  {bar}{:>8}{:>8}{}\n",
                row.label,
                " ".repeat(labels - row.label.width()),
                figure(row.total(Doing::Waiting)),
                figure(row.total(Doing::Holding)),
                failure.unwrap_or_default(),
            );
        }
        text += &format!("\n{} waiting  {} {active}", draw(paint, Doing::Waiting, 2), draw(paint, Doing::Holding, 2));
        if state.rows.iter().any(|row| !row.total(Doing::BackingOff).is_zero()) {
            text += &format!("  {} before a retry", draw(paint, Doing::BackingOff, 2));
        }
        if state.calls > MAX_ROWS as u64 {
            text += &format!("  (the first {MAX_ROWS} calls)");
        }
        text + "\n"
    }
}

impl Row {
    fn stretches(&self) -> impl Iterator<Item = (Duration, Duration, Doing)> {
        self.changes.windows(2).map(|pair| (pair[0].0, pair[1].0, pair[0].1))
    }

    fn first_held(&self) -> Option<Duration> {
        let change = self.changes.iter().find(|(_, doing)| *doing == Doing::Holding);
        change.map(|(at, _)| *at)
    }

    fn total(&self, doing: Doing) -> Duration {
        let stretches = self.stretches().filter(|stretch| stretch.2 == doing);
        stretches.map(|(from, to, _)| to - from).sum()
    }

    /// What it did at the middle of each column, so a column never shows more holders than there were.
    fn cells(&self, start: Duration, step: Duration, columns: usize) -> Vec<Doing> {
        let at = |column: usize| {
            let moment = start + step * column as u32 + step / 2;
            let stretch = self.stretches().find(|(from, to, _)| (*from..*to).contains(&moment));
            stretch.map_or(Doing::Nothing, |(_, _, doing)| doing)
        };
        (0..columns).map(at).collect()
    }
}

fn draw(paint: Paint, doing: Doing, cells: usize) -> String {
    let (tone, cell) = match doing {
        Doing::Waiting => (Tone::Busy, "░"),
        Doing::Holding => (Tone::Good, "█"),
        Doing::BackingOff => (Tone::Faint, "·"),
        Doing::Nothing => (Tone::Plain, " "),
    };
    paint.with(tone, &cell.repeat(cells))
}

fn figure(duration: Duration) -> String {
    match duration.as_micros() {
        0 => "-".to_owned(),
        1..10_000 => format!("{:.1}ms", duration.as_secs_f64() * 1000.0),
        _ => term::duration(duration),
    }
}

/// The input, or its only text if it is an object with just that, such as a path.
fn label(input: &str) -> String {
    let value = (input.len() < 4096).then(|| serde_json::from_str::<Value>(input).ok()).flatten();
    let only = value.as_ref().and_then(Value::as_object).filter(|fields| fields.len() == 1);
    let text = only.and_then(|fields| fields.values().next()?.as_str()).unwrap_or(input);
    let start: String = text.chars().take(2 * LABEL_WIDTH).collect();
    term::shorten(&printable(&start), LABEL_WIDTH)
}

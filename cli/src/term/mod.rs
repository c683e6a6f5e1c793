//! Everything that reaches the terminal passes through here, so that no control character does.

mod progress;
mod table;

use std::{
    env, fmt,
    io::{self, IsTerminal, Write},
    time::Duration,
};

use anyhow::{Context, Result};
use clap::builder::styling::{AnsiColor, Style};
use penstock_core::printable;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

pub use self::{
    progress::{Progress, above_progress},
    table::{Cell, Table},
};

/// The flag of a command that reports to people and to programs.
#[derive(clap::Args)]
pub struct Output {
    /// How to print it
    #[arg(short = 'o', long = "output", default_value = "text")]
    pub format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// What a piece of text means, which decides its colour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tone {
    #[default]
    Plain,
    Strong,
    Faint,
    Good,
    Busy,
    Bad,
}

/// Colours text, if its stream shows colours.
#[derive(Clone, Copy)]
pub struct Paint(bool);

impl Paint {
    pub fn stdout() -> Self {
        Self::when(io::stdout().is_terminal())
    }

    pub fn stderr() -> Self {
        Self::when(io::stderr().is_terminal())
    }

    fn when(terminal: bool) -> Self {
        let refused = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || env::var_os("TERM").is_some_and(|term| term == "dumb");
        Self(terminal && !refused)
    }

    pub fn is_on(self) -> bool {
        self.0
    }

    pub fn with(self, tone: Tone, text: &str) -> String {
        let style = match tone {
            _ if !self.0 || text.is_empty() => Style::new(),
            Tone::Plain => Style::new(),
            Tone::Strong => Style::new().bold(),
            Tone::Faint => Style::new().dimmed(),
            Tone::Good => AnsiColor::Green.on_default(),
            Tone::Busy => AnsiColor::Yellow.on_default(),
            Tone::Bad => AnsiColor::Red.on_default().bold(),
        };
        format!("{style}{text}{style:#}")
    }
}

/// Writes results, which must already be printable, to stdout.
pub fn out(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    let written = stdout.write_all(text.as_bytes());
    written.and_then(|()| stdout.flush()).context("cannot write to stdout")
}

/// Writes text, which must already be printable, to stderr and above any progress bar.
pub fn err(text: &str) {
    // With stderr gone there is nowhere left to complain.
    above_progress(|| drop(io::stderr().write_all(text.as_bytes())));
}

pub fn note(message: impl fmt::Display) {
    labelled(Tone::Faint, "note:", &message.to_string());
}

pub fn warn(message: impl fmt::Display) {
    labelled(Tone::Busy, "warning:", &message.to_string());
}

pub fn error(message: impl fmt::Display) {
    labelled(Tone::Bad, "error:", &message.to_string());
}

fn labelled(tone: Tone, label: &str, message: &str) {
    let lines: Vec<_> = message.trim_end().split('\n').map(printable).collect();
    let label = Paint::stderr().with(tone, label);
    err(&format!("{label} {}\n", lines.join("\n  ")));
}

/// Valid JSON as one printable line, with its numbers and its order as written.
pub fn json_line(json: &str) -> String {
    escape_json(json, true)
}

/// Indented, printable JSON with a final newline.
pub fn json_pretty(value: &impl serde::Serialize) -> Result<String> {
    Ok(escape_json(&serde_json::to_string_pretty(value)?, false) + "\n")
}

/// JSON escapes only the C0 controls, but terminals obey C1 and direction controls too.
fn escape_json(json: &str, compact: bool) -> String {
    let mut line = String::with_capacity(json.len() + 1);
    let (mut in_string, mut escaped) = (false, false);
    for c in json.chars() {
        if c == '"' && !escaped {
            in_string = !in_string;
        }
        escaped = in_string && c == '\\' && !escaped;
        let mut bytes = [0; 4];
        let text = &*c.encode_utf8(&mut bytes);
        if c >= '\u{7f}' && printable(text) != text {
            for unit in c.encode_utf16(&mut [0; 2]) {
                line += &format!("\\u{unit:04x}");
            }
        } else if in_string || !compact || !c.is_ascii_whitespace() {
            line.push(c);
        }
    }
    line
}

/// A duration with the precision that a person wants: `340ms`, `2.5s`, `4m10s`, `3h05m`.
pub fn duration(duration: Duration) -> String {
    let (millis, seconds) = (duration.as_millis(), duration.as_secs());
    match seconds {
        0 => format!("{millis}ms"),
        1..10 if millis % 1000 >= 100 => format!("{seconds}.{}s", millis % 1000 / 100),
        1..60 => format!("{seconds}s"),
        60..3600 if seconds % 60 == 0 => format!("{}m", seconds / 60),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..172_800 => format!("{}h{:02}m", seconds / 3600, seconds % 3600 / 60),
        _ => format!("{}d", seconds / 86_400),
    }
}

/// `1 holder`, `2 holders`.
pub fn count(number: u64, noun: &str) -> String {
    match (number, noun.ends_with('s')) {
        (1, _) => format!("1 {noun}"),
        (_, true) => format!("{number} {noun}es"),
        (_, false) => format!("{number} {noun}s"),
    }
}

/// Cuts text down to `width` columns.
pub fn shorten(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let mut used = 0;
    let kept = text.chars().take_while(|c| {
        used += c.width().unwrap_or(0);
        used < width
    });
    kept.chain(['…']).collect()
}

/// The terminal's width, if `stream` is a terminal that has one.
pub fn width(stream: &impl IsTerminal) -> Option<usize> {
    let size = stream.is_terminal().then(ratatui::crossterm::terminal::window_size)?;
    size.ok().map(|size| usize::from(size.columns)).filter(|&columns| columns > 0)
}

/// The known word that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = shorten(word, 256).to_lowercase();
    known
        .into_iter()
        .map(|known| (strsim::damerau_levenshtein(&word, &known.to_lowercase()), known))
        .filter(|(distance, known)| *distance <= (known.len() / 3).max(1))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, known)| known)
}

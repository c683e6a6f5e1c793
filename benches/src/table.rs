//! Results, and how they are judged and printed.

use std::fmt;

use serde::Serialize;

/// The value at this fraction of the sorted samples.
pub fn quantile(samples: impl IntoIterator<Item = f64>, fraction: f64) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    let index = (samples.len().saturating_sub(1) as f64 * fraction).round() as usize;
    samples.get(index).copied().unwrap_or(f64::NAN)
}

/// One subject's results over the rounds.
#[derive(Clone, Debug, Serialize)]
pub struct Figure {
    pub label: String,
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Figure {
    pub fn new(label: impl Into<String>, samples: impl IntoIterator<Item = f64> + Clone) -> Self {
        let at = |fraction| quantile(samples.clone(), fraction);
        Self { label: label.into(), median: at(0.5), min: at(0.0), max: at(1.0) }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

/// One comparison: the first figure, over the second.
#[derive(Debug, Serialize)]
pub struct Row {
    work: &'static str,
    unit: &'static str,
    figures: Vec<Figure>,
    ratio: f64,
    target: Option<Target>,
    met: Option<bool>,
}

impl Row {
    pub fn without_target(work: &'static str, unit: &'static str, figures: Vec<Figure>) -> Self {
        let ratio = match figures.as_slice() {
            [ours, reference, ..] => ours.median / reference.median,
            _ => f64::NAN,
        };
        Self { work, unit, figures, ratio, target: None, met: None }
    }

    pub fn new(work: &'static str, unit: &'static str, target: Target, figures: Vec<Figure>) -> Self {
        let row = Self::without_target(work, unit, figures);
        let met = match target {
            Target::AtMost(bound) => row.ratio <= bound,
            Target::AtLeast(bound) => row.ratio >= bound,
        };
        Self { target: Some(target), met: Some(met), ..row }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} ({})", self.work, self.unit)?;
        for Figure { label, median, min, max } in &self.figures {
            let digits = if *median < 1000.0 { 1 } else { 0 };
            writeln!(f, "  {label:<44}{median:>12.digits$}   {min:.digits$} to {max:.digits$}")?;
        }
        let (words, bound) = match self.target {
            Some(Target::AtMost(bound)) => ("at most", bound),
            Some(Target::AtLeast(bound)) => ("at least", bound),
            None => return writeln!(f, "  ratio {:.2}", self.ratio),
        };
        writeln!(
            f,
            "  ratio {:.2}, target {words} {bound}: {}",
            self.ratio,
            if self.met == Some(true) { "met" } else { "MISSED" }
        )
    }
}

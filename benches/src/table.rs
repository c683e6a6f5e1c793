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

/// What a ratio should be.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
    Between(f64, f64),
}

impl Bound {
    fn admits(self, ratio: f64) -> bool {
        match self {
            Self::AtMost(most) => ratio <= most,
            Self::AtLeast(least) => ratio >= least,
            Self::Between(least, most) => (least..=most).contains(&ratio),
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(most) => write!(f, "at most {most}"),
            Self::AtLeast(least) => write!(f, "at least {least}"),
            Self::Between(least, most) => write!(f, "{least} to {most}"),
        }
    }
}

/// A row's first figure, over another.
#[derive(Debug, Serialize)]
struct Check {
    over: String,
    ratio: f64,
    /// A target must be met. A goal is only reported: nothing is traded for it.
    kind: &'static str,
    bound: Bound,
    met: bool,
}

/// One kind of work, with Penstock's figure first.
#[derive(Debug, Serialize)]
pub struct Row {
    work: String,
    unit: &'static str,
    figures: Vec<Figure>,
    checks: Vec<Check>,
}

impl Row {
    pub fn new(work: impl Into<String>, unit: &'static str, figures: Vec<Figure>) -> Self {
        Self { work: work.into(), unit, figures, checks: Vec::new() }
    }

    /// Adds a figure to compare with.
    pub fn beside(mut self, figure: Figure) -> Self {
        self.figures.push(figure);
        self
    }

    /// Judges the first figure against the one with this label.
    pub fn target(self, bound: Bound, label: &str) -> Self {
        self.check("target", bound, label)
    }

    pub fn goal(self, bound: Bound, label: &str) -> Self {
        self.check("goal", bound, label)
    }

    fn check(mut self, kind: &'static str, bound: Bound, label: &str) -> Self {
        let reference = self.figures.iter().find(|figure| figure.label == label);
        let ratio = self.figures.first().zip(reference).map_or(f64::NAN, |(ours, other)| ours.median / other.median);
        self.checks.push(Check { over: label.into(), ratio, kind, bound, met: bound.admits(ratio) });
        self
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} ({})", self.work, self.unit)?;
        for Figure { label, median, min, max } in &self.figures {
            let digits = if *median < 1000.0 { 1 } else { 0 };
            writeln!(f, "  {label:<44}{median:>12.digits$}   {min:.digits$} to {max:.digits$}")?;
        }
        for Check { over, ratio, kind, bound, met } in &self.checks {
            writeln!(f, "  ratio {ratio:.3} to {over}; {kind} {bound}: {}", if *met { "met" } else { "MISSED" })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_check_is_missed_outside_its_bound_and_without_its_reference() {
        let figures = vec![Figure::new("ours", [1.0, 12.0, 99.0]), Figure::new("peer", [10.0])];
        let row =
            Row::new("work", "µs", figures).target(Bound::AtMost(1.1), "peer").target(Bound::AtLeast(0.9), "peer");
        let row = row.goal(Bound::Between(1.1, 1.3), "peer").target(Bound::AtMost(9.0), "absent");
        assert_eq!(row.checks.iter().map(|check| check.met).collect::<Vec<_>>(), [false, true, true, false]);
    }
}

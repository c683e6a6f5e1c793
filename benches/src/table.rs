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

/// One of a row's figures, over another.
#[derive(Debug, Serialize)]
struct Check {
    of: String,
    over: String,
    ratio: f64,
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
    faults: Vec<String>,
}

impl Row {
    pub fn new(work: impl Into<String>, unit: &'static str, figures: Vec<Figure>) -> Self {
        Self { work: work.into(), unit, figures, checks: Vec::new(), faults: Vec::new() }
    }

    /// Adds a figure to compare with.
    pub fn beside(mut self, figure: Figure) -> Self {
        self.figures.push(figure);
        self
    }

    /// Judges the first figure against the one with this label.
    pub fn target(self, bound: Bound, label: &str) -> Self {
        let first = self.figures.first().map(|figure| figure.label.clone()).unwrap_or_default();
        self.target_for(&[&first], bound, label)
    }

    /// The same for each of the figures that `ours` names.
    pub fn target_for(mut self, ours: &[&str], bound: Bound, label: &str) -> Self {
        let median = |label| self.figures.iter().find(|figure| figure.label == label).map_or(f64::NAN, |it| it.median);
        for &of in ours {
            let ratio = median(of) / median(label);
            self.checks.push(Check { of: of.into(), over: label.into(), ratio, bound, met: bound.admits(ratio) });
        }
        self
    }

    /// Any fault misses the targets given so far, whatever the figures.
    pub fn with_faults(mut self, faults: Vec<String>) -> Self {
        self.checks.iter_mut().for_each(|check| check.met &= faults.is_empty());
        Self { faults, ..self }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} ({})", self.work, self.unit)?;
        for Figure { label, median, min, max } in &self.figures {
            let digits = if *median < 1000.0 { 1 } else { 0 };
            writeln!(f, "  {label:<44}{median:>12.digits$}   {min:.digits$} to {max:.digits$}")?;
        }
        for Check { of, over, ratio, bound, met } in &self.checks {
            let verdict = if *met { "met" } else { "MISSED" };
            writeln!(f, "  {of}: ratio {ratio:.3} to {over}; target {bound}: {verdict}")?;
        }
        self.faults.iter().try_for_each(|fault| writeln!(f, "  FAILED: {fault}"))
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
        let row = row.target(Bound::Between(1.1, 1.3), "peer").target(Bound::AtMost(9.0), "absent");
        assert_eq!(row.checks.iter().map(|check| check.met).collect::<Vec<_>>(), [false, true, true, false]);
    }

    #[test]
    fn judges_each_named_figure_by_itself() {
        let figures = vec![Figure::new("fast", [9.0]), Figure::new("slow", [11.0]), Figure::new("peer", [10.0])];
        let row = Row::new("work", "µs", figures).target_for(&["fast", "slow"], Bound::AtMost(1.0), "peer");
        assert_eq!(row.checks.iter().map(|check| check.met).collect::<Vec<_>>(), [true, false]);
    }

    #[test]
    fn a_fault_misses_a_target_that_the_figures_meet() {
        let row = Row::new("work", "µs", vec![Figure::new("ours", [1.0])]).target(Bound::AtMost(1.0), "ours");
        let row = row.with_faults(Vec::new());
        assert!(row.checks[0].met);
        assert!(!row.with_faults(vec!["a permit was lost".into()]).checks[0].met);
    }
}

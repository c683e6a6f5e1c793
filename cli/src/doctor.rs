//! `penstock doctor`.

use penstock_core::{Severity, printable};
use serde::Serialize;

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    term::{self, Format, Output, Paint, Tone},
};

pub const EXAMPLES: &str = "\
Examples:
  penstock doctor --redis redis://localhost:6379
  penstock doctor -o json | jq '.findings[] | select(.severity != \"ok\")'

The exit code is 0 when there are at most warnings, 1 when there is a problem,
and 69 when Redis cannot be reached, or is refused on connecting.";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Report {
    findings: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    check: String,
    severity: &'static str,
    message: String,
    fix: Option<String>,
}

const OK: &str = "ok";
const WARNING: &str = "warning";
const PROBLEM: &str = "problem";

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let config = globals.named_redis("doctor")?;
    let (findings, failure) = match globals.builder()?.connect(config).await {
        Ok(client) => {
            let row = |finding: penstock_core::Finding| Row {
                check: finding.check.to_string(),
                severity: match finding.severity {
                    Severity::Ok => OK,
                    Severity::Warning => WARNING,
                    _ => PROBLEM,
                },
                message: finding.message,
                fix: finding.fix,
            };
            (client.diagnose().await.into_iter().map(row).collect(), Exit::FAILED)
        }
        Err(error) => {
            let fix = match error.is_transient() {
                true => {
                    "Check that Redis runs, and that --redis or PENSTOCK_REDIS_URL has its primary's address, unless the message has a fix."
                }
                false => {
                    "Do what the message says, since trying again will not help. Then run this again for the other checks."
                }
            };
            let row = Row {
                check: "connection".to_owned(),
                severity: PROBLEM,
                message: error.to_string(),
                fix: Some(fix.to_owned()),
            };
            (vec![row], Exit::UNAVAILABLE)
        }
    };
    let report = Report { findings };
    term::out(&match args.output.format {
        Format::Json => term::json_pretty(&report)?,
        Format::Text => report.text(),
    })?;
    Ok(if report.count(PROBLEM) > 0 { failure } else { Exit::DONE })
}

impl Report {
    fn count(&self, severity: &str) -> u64 {
        self.findings.iter().filter(|row| row.severity == severity).count() as u64
    }

    fn text(&self) -> String {
        let paint = Paint::stdout();
        let width = self.findings.iter().map(|row| row.check.len()).max().unwrap_or(0);
        let mut text = String::new();
        for row in &self.findings {
            let tone = match row.severity {
                OK => Tone::Good,
                WARNING => Tone::Busy,
                _ => Tone::Bad,
            };
            let severity = paint.with(tone, &format!("{:7}", row.severity));
            text += &format!("{severity}  {:width$}  {}\n", row.check, printable(&row.message));
            if let Some(fix) = &row.fix {
                let label = paint.with(Tone::Strong, "fix:");
                text += &format!("{:7}  {:width$}  {label} {}\n", "", "", printable(fix));
            }
        }
        let problems = term::count(self.count(PROBLEM), "problem");
        text + &format!("\n{problems}, {}\n", term::count(self.count(WARNING), "warning"))
    }
}

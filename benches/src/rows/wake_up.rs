//! From one process's release to another's going on.
//!
//! Both processes have slept for a millisecond or two when that happens, and a processor takes time to
//! wake. So the reference is a PING after the same pause; one in a tight loop is shown beside it.

use std::time::Duration;

use anyhow::Result;

use crate::{
    job::{Job, Report, Subject},
    rig::Rig,
    table::{Figure, Row, Target, quantile},
};

const LENGTH: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Case {
    Grant,
    Idle,
    PausedPing,
    TightPing,
}

/// The median time from each of one process's releases to the other's next wake-up.
fn hand_over(from: &Report, to: &Report) -> f64 {
    let next_wake_up =
        |released: u64| to.turns.iter().map(|turn| turn[1]).find(|woke| *woke > released).map(|woke| woke - released);
    quantile(from.turns.iter().filter_map(|turn| next_wake_up(turn[2])).map(|nanos| nanos as f64 / 1e3), 0.5)
}

pub fn wake_up(rig: &Rig) -> Result<Vec<Row>> {
    let samples = rig.interleave(&[Case::Grant, Case::Idle, Case::PausedPing, Case::TightPing], |case| {
        let job = Job { hold_ms: 1, ..rig.job(Subject::Ping, LENGTH) };
        let pair = |subjects: [Subject; 2]| {
            let reports = rig.run(&subjects.map(|subject| Job { subject, ..job.clone() }))?;
            Ok(hand_over(&reports[0], &reports[1]))
        };
        match case {
            Case::Grant => pair([Subject::Penstock; 2]),
            Case::Idle => pair([Subject::Decrementer, Subject::IdleWaiter]),
            Case::PausedPing => {
                let turns = Report::sum(rig.run(&[job])?).turns;
                Ok(quantile(turns.iter().map(|[asked, answered, _]| (answered - asked) as f64 / 1e3), 0.5))
            }
            Case::TightPing => Ok(1e6 / rig.rate(Job { hold_ms: 0, ..job })?),
        }
    })?;
    let figures = |ours: usize| {
        let labelled = [("Penstock", ours), ("one PING after the same pause", 2), ("one PING in a tight loop", 3)];
        labelled.map(|(label, index)| Figure::new(label, samples[index].clone())).into()
    };
    Ok(vec![
        Row::new("Release in one process to grant in another", "µs", Target::AtMost(2.0), figures(0)),
        Row::new("Last decrement to a wake-up in another process", "µs", Target::AtMost(3.0), figures(1)),
    ])
}

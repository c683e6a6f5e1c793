//! `penstock status --watch`.

use std::{
    io, thread,
    time::{Duration, Instant},
};

use futures::{Stream, StreamExt, stream};
use penstock_core::Error;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use serde_json::Value;
use tokio::{sync::mpsc, time::sleep};

use super::{
    screen::Screen,
    snapshot::{Scope, Snapshot},
};
use crate::{
    exit::{Exit, Outcome},
    interrupt::Interrupts,
    term::{self, Format},
};

const REFRESH: Duration = Duration::from_millis(500);
/// Reading takes at most a fifth of the time, so that watching many locks does not load Redis.
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(5);

fn snapshots(scope: &Scope) -> impl Stream<Item = Result<Snapshot, Error>> {
    stream::unfold(Duration::ZERO, move |rest| async move {
        sleep(rest).await;
        let start = Instant::now();
        let snapshot = Snapshot::take(scope).await;
        let rest = (start.elapsed() * REST_FACTOR).clamp(REFRESH, LONGEST_REST);
        Some((snapshot, rest))
    })
}

/// Prints a report whenever something has changed, for a pipe or a file.
pub async fn changes(scope: &Scope, format: Format) -> Outcome {
    let mut snapshots = Box::pin(snapshots(scope));
    let mut last = Value::Null;
    while let Some(snapshot) = snapshots.next().await {
        let snapshot = snapshot?;
        let json = serde_json::to_value(&snapshot)?;
        let mut state = json.clone();
        forget_ages(&mut state);
        if state != last {
            last = state;
            term::out(&match format {
                Format::Json => term::json_line(&json.to_string()) + "\n",
                Format::Text if snapshot.is_empty() => scope.nothing() + "\n\n",
                Format::Text => snapshot.text(scope) + "\n",
            })?;
        }
    }
    Ok(Exit::DONE)
}

/// Blanks what changes only because time passes. A reason may tell a time, and tells nothing that other fields do not.
fn forget_ages(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(forget_ages),
        Value::Object(fields) => {
            for (key, value) in fields {
                match &**key {
                    "ageMs" | "heldMs" | "waitedMs" | "backOffMs" | "heldBackMs" | "leftMs" | "reason" => {
                        *value = Value::Null
                    }
                    _ => forget_ages(value),
                }
            }
        }
        _ => {}
    }
}

/// Draws the live view until the user quits.
pub async fn live(scope: &Scope) -> Outcome {
    let mut interrupts = Interrupts::catch()?;
    let mut screen = Screen::new(scope);
    let mut snapshots = Box::pin(snapshots(scope));
    let mut terminal = ratatui::try_init()?;
    let mut events = events();
    let outcome = loop {
        if let Err(error) = terminal.draw(|frame| screen.draw(frame)) {
            break Err(error.into());
        }
        tokio::select! {
            Some(snapshot) = snapshots.next() => screen.update(snapshot),
            event = events.recv() => match event {
                Some(Ok(Event::Key(key))) if quits(key) => break Ok(Exit::DONE),
                Some(Ok(Event::Key(key))) => screen.press(key.code),
                Some(Ok(_)) => {}
                Some(Err(error)) => break Err(error.into()),
                None => break Ok(Exit::DONE),
            },
            exit = interrupts.next() => break Ok(exit),
            // Redraws, so that a silent Redis shows as such before its error arrives.
            () = sleep(2 * REFRESH) => {}
        }
    };
    let _ = ratatui::try_restore();
    outcome
}

fn quits(key: KeyEvent) -> bool {
    matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc)
        || key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL)
}

fn events() -> mpsc::Receiver<io::Result<Event>> {
    let (sender, receiver) = mpsc::channel(16);
    thread::spawn(move || while sender.blocking_send(event::read()).is_ok() {});
    receiver
}

//! All that is known of one lock or tracker.

use penstock_core::{Kind, Name, Namespace, ResourceId, Result};
use serde::Serialize;

use super::{
    clock::Millis,
    history::{History, Level, WINDOW},
    status::{Status, Tone},
};

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    /// The last reading that worked.
    status: Option<Status>,
    pub read_at: Option<Millis>,
    /// Why the latest reading failed.
    pub error: Option<String>,
    pub history: History,
    /// Whether the latest listing had it.
    #[serde(skip)]
    pub is_listed: bool,
    /// When it was last seen declared or in use.
    #[serde(skip)]
    occupied_at: Option<Millis>,
}

/// A line of the overview.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Row<'a> {
    pub kind: Kind,
    namespace: &'a Namespace,
    name: &'a Name,
    pub tone: Tone,
    state: String,
    #[serde(flatten)]
    pub level: Level,
    /// Whether the level is that of the fullest key, because there is no total.
    per_key: bool,
    pub longest_wait_ms: Option<u64>,
}

impl Record {
    /// Takes in a reading. One that comes more than `stale_after` after the last leaves a gap in the history.
    pub fn update(&mut self, reading: Result<Status>, now: Millis, stale_after: Millis) {
        if reading.is_err() || self.read_at.is_some_and(|read_at| now - read_at > stale_after) {
            self.begin_gap();
        }
        match reading {
            Ok(status) => {
                if let (Some(last), Some(read_at)) = (&self.status, self.read_at) {
                    last.ended_before(&status, read_at).into_iter().for_each(|span| self.history.add_span(span));
                }
                self.history.add_level(now, Some(status.level()));
                if !status.is_vacant() {
                    self.occupied_at = Some(now);
                }
                (self.status, self.read_at, self.error) = (Some(status), Some(now), None);
            }
            Err(error) => {
                // In an outage the last reading is still worth showing. After a refusal there will be no other.
                if !error.is_transient() {
                    (self.status, self.read_at) = (None, None);
                }
                self.error = Some(error.to_string());
            }
        }
    }

    /// Notes that nothing is known from the last reading to the next.
    pub fn begin_gap(&mut self) {
        if let Some(read_at) = self.read_at {
            self.history.add_level(read_at, None);
        }
    }

    /// Whether Redis has nothing of it any more, so that there is nothing to read.
    pub fn is_gone(&self) -> bool {
        !self.is_listed && self.status.as_ref().is_none_or(Status::is_vacant)
    }

    /// Whether it has a past to show. What has just finished is often what its user asks about.
    pub fn was_occupied(&self, now: Millis) -> bool {
        self.occupied_at.is_some_and(|at| now - at <= WINDOW)
    }

    pub fn row<'a>(&self, id: &'a ResourceId, now: Millis) -> Option<Row<'a>> {
        let status = self.status.as_ref();
        let (tone, state) = match status {
            Some(status) if !status.is_vacant() || self.was_occupied(now) => status.verdict(),
            None if self.error.is_some() => (Tone::Alarm, "unreadable".to_owned()),
            _ => return None,
        };
        Some(Row {
            kind: id.kind,
            namespace: &id.namespace,
            name: &id.name,
            tone,
            state,
            level: status.map(Status::level).unwrap_or_default(),
            per_key: status.is_some_and(Status::is_per_key),
            longest_wait_ms: status.and_then(Status::longest_wait_ms),
        })
    }

    /// Whether each of these lower-case words is in its row, or in the text of someone who holds or waits.
    pub fn matches(&self, row: &Row<'_>, words: &[&str]) -> bool {
        if words.is_empty() {
            return true;
        }
        let mut text = format!("{} {}/{} {}", row.kind, row.namespace.as_str(), row.name.as_str(), row.state);
        text.extend(self.status.iter().flat_map(Status::texts).flat_map(|each| [" ", each]));
        let text = text.to_lowercase();
        words.iter().all(|word| text.contains(word))
    }
}

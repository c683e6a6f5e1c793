//! Every record: the sampler writes here, and viewers read.

use std::{cmp::Reverse, collections::BTreeMap};

use penstock_core::{Error, Kind, ResourceId, Result};
use serde::Serialize;

use super::{
    clock::Millis,
    history,
    record::{Record, Row},
    status::{Status, Tone},
};

/// The most locks and trackers that are followed.
const MOST_RECORDS: usize = 10_000;
/// The most that one answer lists. The filter finds the others.
const MOST_ROWS: usize = 200;
/// Figures are stale once a reading is missed, and this much time more has passed.
const LATENESS: Millis = 3000;

#[derive(Default)]
pub struct Board {
    records: BTreeMap<ResourceId, Record>,
    /// When Redis last gave a listing.
    listed_at: Option<Millis>,
    /// Why it did not give the latest.
    error: Option<String>,
    /// How many in the latest listing found no room here.
    unfollowed: usize,
    /// The time from one round of readings to the next.
    every: Millis,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Overview<'a> {
    now: Millis,
    /// The oldest of the readings. There is none before Redis first answers.
    read_at: Option<Millis>,
    every_ms: Millis,
    stale_after_ms: Millis,
    error: Option<&'a str>,
    locks: usize,
    trackers: usize,
    troubled: usize,
    waiting: u64,
    unfollowed: usize,
    matched: usize,
    rows: Vec<Row<'a>>,
}

#[derive(Serialize)]
pub struct Detail<'a> {
    now: Millis,
    row: Row<'a>,
    #[serde(flatten)]
    record: &'a Record,
}

impl Board {
    pub fn follow(&mut self, listed: Vec<ResourceId>, now: Millis) {
        self.records.values_mut().for_each(|record| record.is_listed = false);
        let mut new = Vec::new();
        for id in listed {
            match self.records.get_mut(&id) {
                Some(record) => record.is_listed = true,
                None => new.push(id),
            }
        }
        let is_crowded = self.records.len() + new.len() > MOST_RECORDS;
        self.records.retain(|_, record| !record.is_gone() || !is_crowded && record.was_occupied(now));
        let room = MOST_RECORDS - self.records.len();
        (self.listed_at, self.error, self.unfollowed) = (Some(now), None, new.len().saturating_sub(room));
        for id in new.into_iter().take(room) {
            self.records.entry(id).or_default().is_listed = true;
        }
    }

    /// Notes that Redis gives no listing, and says whether that is news.
    pub fn fail(&mut self, error: &Error) -> bool {
        let is_news = self.error.replace(error.to_string()).is_none();
        if is_news {
            self.records.values_mut().filter(|record| !record.is_gone()).for_each(Record::begin_gap);
        }
        is_news
    }

    /// What the next round has to read. The rest are known to be as they were.
    pub fn begin_round(&mut self, now: Millis) -> Vec<ResourceId> {
        let mut ids = Vec::new();
        for (id, record) in &mut self.records {
            if !record.is_gone() {
                ids.push(id.clone());
            } else if self.error.is_none() {
                record.read_at = Some(now);
            }
        }
        ids
    }

    pub fn update(&mut self, id: &ResourceId, reading: Result<Status>, now: Millis) {
        let stale_after = self.stale_after();
        if let Some(record) = self.records.get_mut(id) {
            record.update(reading, now, stale_after);
        }
    }

    pub fn end_round(&mut self, every: Millis, now: Millis) {
        self.every = every;
        let sizes: Vec<_> = self.records.values().map(|record| record.history.bytes()).collect();
        let allowance = history::allowance(&sizes);
        self.records.values_mut().for_each(|record| record.history.trim(now, allowance));
    }

    fn stale_after(&self) -> Millis {
        2 * self.every + LATENESS
    }

    /// The troubled ones come first, and among equals the longest wait.
    pub fn overview(&self, filter: &str, now: Millis) -> Overview<'_> {
        let all: Vec<_> = self.records.iter().filter_map(|(id, record)| Some((record, record.row(id, now)?))).collect();
        let count = |chosen: fn(&Row<'_>) -> bool| all.iter().filter(|(_, row)| chosen(row)).count();
        let read = || all.iter().map(|(record, _)| *record).filter(|record| record.read_at.is_some());
        let nothing_to_read = self.records.values().all(|record| record.read_at.is_some() || record.error.is_some());
        let mut overview = Overview {
            now,
            read_at: read().filter_map(|record| record.read_at).min().or(self.listed_at.filter(|_| nothing_to_read)),
            every_ms: self.every,
            stale_after_ms: self.stale_after(),
            error: self.error.as_deref().or_else(|| read().find_map(|record| record.error.as_deref())),
            locks: count(|row| row.kind == Kind::Lock),
            trackers: count(|row| row.kind == Kind::Tracker),
            troubled: count(|row| row.tone <= Tone::Warning),
            waiting: all.iter().map(|(_, row)| row.level.waiting).sum(),
            unfollowed: self.unfollowed,
            matched: 0,
            rows: Vec::new(),
        };
        let filter = filter.to_lowercase();
        let words: Vec<_> = filter.split_whitespace().collect();
        overview.rows.extend(all.into_iter().filter(|(record, row)| record.matches(row, &words)).map(|(_, row)| row));
        overview.matched = overview.rows.len();
        overview.rows.sort_by_key(|row| (row.tone, Reverse(row.longest_wait_ms)));
        overview.rows.truncate(MOST_ROWS);
        overview
    }

    pub fn detail(&self, id: &ResourceId, now: Millis) -> Option<Detail<'_>> {
        let (id, record) = self.records.get_key_value(id)?;
        Some(Detail { now, row: record.row(id, now)?, record })
    }
}

#[cfg(test)]
mod tests {
    use penstock_core::{Client, Name, Namespace};

    use super::*;

    fn lock(name: impl AsRef<str>) -> ResourceId {
        ResourceId::new(Kind::Lock, Namespace::default(), Name::new(name).unwrap())
    }

    async fn sample(board: &mut Board, client: &Client, now: Millis) {
        board.follow(client.list_all().await.unwrap(), now);
        for id in board.begin_round(now) {
            board.update(&id, Status::read(client, &id).await, now);
        }
        board.end_round(1000, now);
    }

    #[tokio::test]
    async fn an_undeclared_lock_that_fell_out_of_use_is_shown_for_the_window_and_not_read() {
        let (mut board, client) = (Board::default(), Client::memory());
        let permit = client.lock("once").unwrap().max_locks("1".parse().unwrap()).acquire().await.unwrap();
        sample(&mut board, &client, 0).await;
        permit.release().await.unwrap();
        sample(&mut board, &client, 1000).await;
        sample(&mut board, &client, history::WINDOW).await;
        assert!(board.begin_round(history::WINDOW).is_empty());
        assert!(board.detail(&lock("once"), history::WINDOW).is_some());
        sample(&mut board, &client, history::WINDOW + 1).await;
        assert!(board.records.is_empty());
    }

    #[test]
    fn those_beyond_the_bound_are_counted_and_get_the_room_of_those_that_go() {
        let mut board = Board::default();
        let locks = |numbers: std::ops::Range<usize>| numbers.map(|number| lock(number.to_string())).collect();
        board.follow(locks(0..MOST_RECORDS + 7), 0);
        assert_eq!((board.records.len(), board.overview("", 0).unfollowed), (MOST_RECORDS, 7));
        board.follow(locks(7..MOST_RECORDS + 7), 0);
        assert_eq!((board.records.len(), board.overview("", 0).unfollowed), (MOST_RECORDS, 0));
    }
}

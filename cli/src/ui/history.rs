//! What was seen of one lock or tracker, within bounds of time and of memory.

use std::collections::VecDeque;

use penstock_core::{Key, Name, Note, Token};
use serde::Serialize;

use super::clock::Millis;

/// How far back a history goes.
pub const WINDOW: Millis = 15 * 60 * 1000;

/// The most bytes that one history may take, and all together.
const MOST_BYTES: usize = 192 << 10;
const MOST_BYTES_IN_ALL: usize = 24 << 20;

/// What a text costs beside its bytes: its reference counts, and the allocator's share.
const TEXT_OVERHEAD: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Level {
    /// What counts against the limit.
    pub used: u64,
    /// An undeclared lock has none unless a caller brings one.
    pub limit: Option<u32>,
    pub waiting: u64,
}

/// A level that lasted until the next point. Without one, nothing is known of that time.
#[derive(Debug, PartialEq, Eq, Serialize)]
struct Point {
    at: Millis,
    level: Option<Level>,
}

/// A hold, or without a token a wait, that has ended.
#[derive(Serialize)]
pub struct Span {
    pub instance: Name,
    pub key: Option<Key>,
    pub note: Option<Note>,
    pub token: Option<Token>,
    pub from: Millis,
    /// When it was last seen.
    pub until: Millis,
}

impl Span {
    fn bytes(&self) -> usize {
        let texts =
            [Some(self.instance.as_str()), self.key.as_ref().map(Key::as_str), self.note.as_ref().map(Note::as_str)];
        size_of::<Self>() + texts.into_iter().flatten().map(|text| text.len() + TEXT_OVERHEAD).sum::<usize>()
    }
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct History {
    points: VecDeque<Point>,
    spans: VecDeque<Span>,
    /// Spans that ended up to this moment were dropped to save memory.
    cut_at: Option<Millis>,
    #[serde(skip)]
    span_bytes: usize,
}

impl History {
    pub fn add_level(&mut self, at: Millis, level: Option<Level>) {
        if self.points.back().is_none_or(|last| last.level != level) {
            self.points.push_back(Point { at, level });
        }
    }

    pub fn add_span(&mut self, span: Span) {
        self.span_bytes += span.bytes();
        self.spans.push_back(span);
    }

    pub fn bytes(&self) -> usize {
        self.points.len() * size_of::<Point>() + self.span_bytes
    }

    /// Drops what is older than the window, and then the oldest of whichever kind takes more, until it fits.
    pub fn trim(&mut self, now: Millis, allowance: usize) {
        while self.points.get(1).is_some_and(|next| next.at < now - WINDOW) {
            self.points.pop_front();
        }
        while self.spans.front().is_some_and(|span| span.until < now - WINDOW) {
            self.drop_span();
        }
        while self.bytes() > allowance {
            if 2 * self.span_bytes > self.bytes() {
                self.cut_at = self.drop_span();
            } else {
                self.points.pop_front();
            }
        }
        self.points.shrink_to(self.points.len() * 2);
        self.spans.shrink_to(self.spans.len() * 2);
    }

    fn drop_span(&mut self) -> Option<Millis> {
        let span = self.spans.pop_front()?;
        self.span_bytes -= span.bytes();
        Some(span.until)
    }
}

/// The bytes that each history may keep, given what each has. The largest give way, so quiet ones lose nothing.
pub fn allowance(sizes: &[usize]) -> usize {
    let mut allowance = MOST_BYTES;
    while sizes.iter().map(|size| allowance.min(*size)).sum::<usize>() > MOST_BYTES_IN_ALL {
        allowance = allowance * 15 / 16;
    }
    allowance
}

#[cfg(test)]
mod tests {
    use super::*;

    fn level(used: u64) -> Option<Level> {
        Some(Level { used, limit: Some(3), waiting: 0 })
    }

    fn span(until: Millis) -> Span {
        let (instance, note) = (Name::new("worker").unwrap(), Note::new("n".repeat(512)).ok());
        Span { instance, key: None, note, token: None, from: until - 1, until }
    }

    #[test]
    fn a_level_that_began_before_the_window_is_kept_until_it_ends_there() {
        let mut history = History::default();
        for (at, used) in [(0, 1), (10, 2), (20, 2), (WINDOW, 3)] {
            history.add_level(at, level(used));
        }
        history.add_span(span(10));
        history.trim(WINDOW + 100, MOST_BYTES);
        assert_eq!(history.points, [Point { at: 10, level: level(2) }, Point { at: WINDOW, level: level(3) }]);
        assert_eq!((history.spans.len(), history.span_bytes, history.cut_at), (0, 0, None));
    }

    #[test]
    fn a_flood_of_holders_stays_within_the_allowance_and_says_where_it_was_cut() {
        let mut history = History::default();
        for second in 0..900 {
            history.add_level(second * 1000, level(second.cast_unsigned()));
            (0..20).for_each(|_| history.add_span(span(second * 1000)));
            history.trim(second * 1000, MOST_BYTES);
            assert!(history.bytes() <= MOST_BYTES);
        }
        assert_eq!(history.points.len(), 900, "the chart keeps its whole window");
        assert_eq!(history.spans.back().unwrap().until, 899_000);
        assert!((880_000..=history.spans[0].until).contains(&history.cut_at.unwrap()));
    }

    #[test]
    fn busy_histories_share_what_the_quiet_ones_leave() {
        assert_eq!(allowance(&[vec![100; 9999], vec![usize::MAX]].concat()), MOST_BYTES);
        let all_busy = allowance(&vec![MOST_BYTES; 1000]) * 1000;
        assert!((MOST_BYTES_IN_ALL * 9 / 10..=MOST_BYTES_IN_ALL).contains(&all_busy), "{all_busy}");
    }
}

//! What the live view shows: every lock and tracker, and below them who uses the selected one.

use std::time::{Duration, Instant};

use penstock_core::{Error, Kind, ResourceId};
use ratatui::{
    Frame,
    crossterm::event::KeyCode,
    layout::{Constraint, Layout, Rect},
    style::{Modifier, Style},
    text::{Line, Span},
    widgets::{Block, Borders, Padding, Paragraph, Wrap},
};

use super::{
    snapshot::{Scope, Snapshot},
    tables::{self, Columns},
};
use crate::term::{self, Cell, Paint, Tone};

/// Older figures than this are marked, so that nobody takes them for the present.
const STALE_AFTER: Duration = Duration::from_secs(7);
const PAGE: isize = 10;
const MARKER: &str = "▸ ";
const INDENT: u16 = 2;

pub struct Screen {
    place: String,
    columns: Columns,
    when_empty: String,
    snapshot: Snapshot,
    read_at: Option<Instant>,
    error: Option<Error>,
    /// Kept by name, because rows come and go.
    selected: Option<ResourceId>,
    colours: bool,
}

impl Screen {
    pub fn new(scope: &Scope) -> Self {
        Self {
            place: match scope.all_namespaces {
                true => "all namespaces".to_owned(),
                false => format!("namespace {}", scope.client.namespace()),
            },
            columns: Columns { live: true, namespace: scope.all_namespaces },
            when_empty: scope.nothing(),
            snapshot: Snapshot::default(),
            read_at: None,
            error: None,
            selected: None,
            colours: Paint::stdout().is_on(),
        }
    }

    pub fn update(&mut self, snapshot: Result<Snapshot, Error>) {
        self.error = snapshot.as_ref().err().cloned();
        if let Ok(snapshot) = snapshot {
            self.snapshot = snapshot;
            self.read_at = Some(Instant::now());
        }
    }

    pub fn press(&mut self, key: KeyCode) {
        let step = match key {
            KeyCode::Up | KeyCode::Char('k') => -1,
            KeyCode::Down | KeyCode::Char('j') => 1,
            KeyCode::PageUp => -PAGE,
            KeyCode::PageDown => PAGE,
            KeyCode::Home | KeyCode::Char('g') => isize::MIN,
            KeyCode::End | KeyCode::Char('G') => isize::MAX,
            _ => return,
        };
        let index = self.position().saturating_add_signed(step);
        self.selected = self.rows().take(index.saturating_add(1)).last();
    }

    pub fn draw(&self, frame: &mut Frame<'_>) {
        // The end of a long footer says what to do, so it gets a second line.
        let footer = self.footer();
        let is_long = footer.width() > usize::from(frame.area().width);
        let [title, _, body, keys] = Layout::vertical([
            Constraint::Length(1),
            Constraint::Length(1),
            Constraint::Fill(1),
            Constraint::Length(1 + u16::from(is_long)),
        ])
        .areas(frame.area());
        frame.render_widget(self.title(), title);
        frame.render_widget(Paragraph::new(footer).wrap(Wrap { trim: true }), keys);
        if self.snapshot.is_empty() {
            let text = if self.read_at.is_some() { &self.when_empty } else { "reading…" };
            return frame.render_widget(self.span(Tone::Faint, text), body);
        }
        let used = self.draw_overview(frame, body) + 1;
        let [_, detail] = Layout::vertical([Constraint::Length(used), Constraint::Fill(1)]).areas(body);
        self.draw_detail(frame, detail);
    }

    fn rows(&self) -> impl Iterator<Item = ResourceId> {
        let locks = self.snapshot.locks.iter().map(|lock| (Kind::Lock, &lock.namespace, &lock.name));
        let trackers = self.snapshot.trackers.iter().map(|tracker| (Kind::Tracker, &tracker.namespace, &tracker.name));
        locks.chain(trackers).map(|(kind, namespace, name)| ResourceId::new(kind, namespace.clone(), name.clone()))
    }

    fn position(&self) -> usize {
        self.rows().position(|row| Some(row) == self.selected).unwrap_or(0)
    }

    fn title(&self) -> Line<'static> {
        let Snapshot { locks, trackers } = &self.snapshot;
        let summary = format!(
            "  {} · {} · {} waiting · {}",
            self.place,
            term::count(locks.len() as u64, "lock"),
            locks.iter().map(|lock| lock.waiting).sum::<u64>(),
            term::count(trackers.len() as u64, "tracker"),
        );
        Line::from(vec![self.span(Tone::Strong, "Penstock"), self.span(Tone::Plain, &summary)])
    }

    fn footer(&self) -> Span<'static> {
        let age = self.read_at.map(|read_at| read_at.elapsed()).unwrap_or_default();
        let why = match &self.error {
            Some(error) => error.to_string(),
            None if age > STALE_AFTER => "Redis is slow to answer".to_owned(),
            None => {
                return match self.snapshot.hold_back() {
                    Some(line) => self.span(Tone::Bad, line),
                    None => self.span(Tone::Faint, "↑↓ select   q quit"),
                };
            }
        };
        let text = format!("STALE for {}: {why}", term::duration(age));
        self.span(Tone::Bad, &Cell::new(text).text)
    }

    /// Draws both tables, scrolled to the selection, and returns the height that they took.
    fn draw_overview(&self, frame: &mut Frame<'_>, area: Rect) -> u16 {
        let width = Some(usize::from(area.width.saturating_sub(INDENT)));
        let locks = tables::locks(&self.snapshot.locks, self.columns).lines(width);
        let trackers = tables::trackers(&self.snapshot.trackers, self.columns).lines(width);
        // The trackers, who are usually few, get up to a third, and a third is left for the detail.
        let room = usize::from(area.height) * 2 / 3;
        let gap = usize::from(!locks.is_empty() && !trackers.is_empty());
        let for_locks = locks.len().min(room.saturating_sub(gap + trackers.len().min(room / 3)));
        let for_trackers = room.saturating_sub(for_locks + gap);

        let position = self.position();
        let among_trackers = position.checked_sub(self.snapshot.locks.len());
        let mut lines = self.window(&locks, for_locks, among_trackers.is_none().then_some(position));
        lines.resize(lines.len() + gap, Line::default());
        lines.extend(self.window(&trackers, for_trackers, among_trackers));
        let height = lines.len() as u16;
        frame.render_widget(Paragraph::new(lines), area);
        height
    }

    /// At most `height` lines of a table: its headings, and the rows around the selected one.
    fn window(&self, table: &[Vec<Cell>], height: usize, selected: Option<usize>) -> Vec<Line<'static>> {
        let Some((headings, rows)) = table.split_first() else {
            return Vec::new();
        };
        let cut = table.len() > height;
        let visible = height.saturating_sub(1 + usize::from(cut)).clamp(1, rows.len());
        let first = selected.unwrap_or(0).saturating_sub(visible / 2).min(rows.len() - visible);
        let mut lines = vec![self.line("  ", headings)];
        for (index, row) in rows.iter().enumerate().skip(first).take(visible) {
            lines.push(self.line(if selected == Some(index) { MARKER } else { "  " }, row));
        }
        if cut {
            let range = format!("  {} to {} of {}", first + 1, first + visible, rows.len());
            lines.push(self.span(Tone::Faint, &range).into());
        }
        lines
    }

    fn draw_detail(&self, frame: &mut Frame<'_>, area: Rect) {
        // The border and the headings take two lines, and a third may say what is left out.
        let room = usize::from(area.height).saturating_sub(3);
        let position = self.position();
        let detail = match self.snapshot.locks.get(position) {
            Some(lock) => {
                let lists = [lock.holders.len(), lock.waiters.len(), lock.key_back_offs.len()];
                let fits = |rows: &usize| lists.iter().map(|listed| listed.min(rows)).sum::<usize>() <= room;
                tables::lock_detail(lock, (1..=room).rfind(fits).unwrap_or(1), self.columns)
            }
            None => {
                let tracker = &self.snapshot.trackers[position - self.snapshot.locks.len()];
                tables::tracker_detail(tracker, room, self.columns)
            }
        };
        let table = detail.table.lines(Some(usize::from(area.width.saturating_sub(INDENT))));
        let mut lines: Vec<_> = table.iter().map(|row| self.line("", row)).collect();
        let unused = lines.is_empty().then(|| "not in use".to_owned());
        lines.extend(detail.more.or(unused).map(|text| self.span(Tone::Faint, &text).into()));
        let title = self.span(Tone::Strong, &format!("{} ", detail.title));
        let block = Block::new()
            .borders(Borders::TOP)
            .border_style(self.style(Tone::Faint))
            .title(title.patch_style(Style::new().remove_modifier(Modifier::DIM)))
            .padding(Padding::left(INDENT));
        frame.render_widget(Paragraph::new(lines).block(block), area);
    }

    fn line(&self, prefix: &str, cells: &[Cell]) -> Line<'static> {
        let cells = cells.iter().map(|cell| self.span(cell.tone, &cell.text));
        [self.span(Tone::Strong, prefix)].into_iter().chain(cells).collect()
    }

    fn span(&self, tone: Tone, text: &str) -> Span<'static> {
        Span::styled(text.to_owned(), self.style(tone))
    }

    fn style(&self, tone: Tone) -> Style {
        let style = Style::new();
        match tone {
            _ if !self.colours => style,
            Tone::Plain => style,
            Tone::Strong => style.bold(),
            Tone::Faint => style.dim(),
            Tone::Good => style.green(),
            Tone::Busy => style.yellow(),
            Tone::Bad => style.red().bold(),
        }
    }
}

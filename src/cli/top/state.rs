//! What `top` remembers: each view's rows with their history, and where the user is.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use anyhow::Result;
use ratatui::{termion::event::Key, widgets::TableState};

use super::{
    rows::{Point, Row, Sample},
    subscribers::Query,
};

/// The samples that a graph shows.
pub(super) const HISTORY: usize = 60;
/// A view with more rows keeps the busiest.
const ROW_LIMIT: usize = 1000;
/// The rows that Page Up and Page Down move by.
const PAGE: isize = 10;
/// The index of the flows among the views.
const FLOWS: usize = 2;
/// That of the subscribers, which the nodes follow. Only a router with subscribers has these two.
const SUBSCRIBERS: usize = 4;

#[derive(Default)]
pub(super) struct View {
    /// Each row with its points, the newest first.
    pub rows: Vec<(Row, VecDeque<Point>)>,
    /// How many rows there were before the limit.
    pub total: usize,
    pub table: TableState,
    /// Once the user has chosen a row, the cursor follows it.
    is_chosen: bool,
}

impl View {
    pub fn selected(&self) -> Option<&(Row, VecDeque<Point>)> {
        self.rows.get(self.table.selected()?)
    }

    /// Takes the new `rows` of the view that has this index.
    fn update(&mut self, view: usize, mut rows: Vec<Row>) {
        let are_flows = view == FLOWS;
        self.total = rows.len();
        if are_flows || rows.len() > ROW_LIMIT {
            rows.sort_by_key(|row| std::cmp::Reverse(row.point.rate.map(|rate| rate as u64)));
            rows.truncate(ROW_LIMIT);
        }
        self.show(rows, |history, point| {
            // Beside the whole link's capacity, a small flow's graph would be flat.
            remember(history, Point { capacity: point.capacity.filter(|_| !are_flows), ..point });
        });
    }

    /// Takes those of `rows` that `query` selects. Their points are remembered if they `are_new`.
    fn select(&mut self, rows: &[Row], query: &Query, are_new: bool) {
        let rows = query.select(rows);
        self.total = rows.len();
        self.show(rows.into_iter().take(ROW_LIMIT).cloned().collect(), |history, point| {
            if are_new || history.is_empty() {
                remember(history, point);
            }
        });
    }

    /// Replaces the rows, each of which keeps its history and has its point added by `add`.
    fn show(&mut self, rows: Vec<Row>, add: impl Fn(&mut VecDeque<Point>, Point)) {
        let key = |row: &Row| (row.name.clone(), row.class.clone());
        let chosen = self.selected().filter(|_| self.is_chosen).map(|(row, _)| key(row));
        let index = match chosen {
            Some(chosen) => rows.iter().position(|row| key(row) == chosen),
            // Until the user chooses a row, the cursor is on the first row that has something to graph.
            None => rows.iter().position(|row| row.point.capacity.is_some()),
        };
        self.is_chosen &= index.is_some();
        self.table.select(Some(index.unwrap_or(0)));

        let mut histories: HashMap<_, _> =
            self.rows.drain(..).map(|it| (key(&it.0), it.1)).collect();
        self.rows.extend(rows.into_iter().map(|row| {
            let mut history = histories.remove(&key(&row)).unwrap_or_default();
            add(&mut history, row.point);
            (row, history)
        }));
    }

    fn step(&mut self, rows: isize) {
        let index = self.table.selected().unwrap_or(0).saturating_add_signed(rows);
        self.table.select(Some(index.min(self.rows.len().saturating_sub(1))));
        self.is_chosen = true;
    }
}

fn remember(history: &mut VecDeque<Point>, point: Point) {
    history.truncate(HISTORY - 1);
    history.push_front(point);
}

pub(super) struct State {
    pub interval: Duration,
    /// Ports, classes, flows, loops, subscribers and nodes.
    pub views: [View; 6],
    /// All rows of the last two views, and which of them are shown.
    subscriber_rows: Option<[Vec<Row>; 2]>,
    pub query: Query,
    pub shown: usize,
    /// Why the router does not answer.
    pub error: Option<String>,
    pub is_paused: bool,
    last: Option<Sample>,
}

impl State {
    pub fn new(interval: Duration, first: Sample) -> Self {
        let mut state = Self {
            interval,
            views: <_>::default(),
            subscriber_rows: None,
            query: Query::default(),
            shown: 0,
            error: None,
            is_paused: false,
            last: None,
        };
        state.update(Ok(first));
        state
    }

    pub fn update(&mut self, sample: Result<Sample>) {
        self.error = sample.as_ref().err().map(|error| error.root_cause().to_string());
        let before = std::mem::replace(&mut self.last, sample.ok());
        if self.is_paused {
            return;
        }
        let Some(now) = &self.last else {
            // The rows stay, and their graphs get a gap.
            for (_, history) in self.views.iter_mut().flat_map(|view| &mut view.rows) {
                remember(history, Point::default());
            }
            return;
        };
        let before = before.unwrap_or(Sample { at: now.at, stats: <_>::default(), flows: vec![] });
        for (index, rows) in now.rows_since(&before).into_iter().enumerate() {
            self.views[index].update(index, rows);
        }
        self.subscriber_rows = now.subscriber_rows_since(&before);
        self.shown = self.shown.min(self.view_count() - 1);
        self.apply_query(true);
    }

    pub fn view_count(&self) -> usize {
        if self.subscriber_rows.is_some() { self.views.len() } else { SUBSCRIBERS }
    }

    /// Whether the view that is shown can be sorted and searched.
    pub fn has_query(&self) -> bool {
        self.shown >= SUBSCRIBERS
    }

    fn apply_query(&mut self, are_rows_new: bool) {
        for (view, rows) in
            self.views[SUBSCRIBERS..].iter_mut().zip(self.subscriber_rows.iter().flatten())
        {
            view.select(rows, &self.query, are_rows_new);
        }
    }

    /// Returns false if `key` has nothing to do with the query.
    fn edit_query(&mut self, key: Key) -> bool {
        let query = &mut self.query;
        match (key, query.is_typing) {
            (Key::Esc, _) => (query.text, query.is_typing) = (String::new(), false),
            (Key::Char('\n'), true) => query.is_typing = false,
            (Key::Backspace, true) => _ = query.text.pop(),
            (Key::Char(typed), true) if !typed.is_control() => query.text.push(typed),
            (Key::Char('/'), false) => query.is_typing = true,
            (Key::Char('s'), false) => query.next_order(),
            _ => return false,
        }
        true
    }

    pub fn press(&mut self, key: Key) {
        if self.has_query() && self.edit_query(key) {
            return self.apply_query(false);
        }
        self.query.is_typing = false;
        let (count, view) = (self.view_count(), &mut self.views[self.shown]);
        match key {
            Key::Char(digit @ '1'..='6') => {
                self.shown = (digit as usize - '1' as usize).min(count - 1)
            }
            Key::Right | Key::Char('\t' | 'l') => self.shown = (self.shown + 1) % count,
            Key::Left | Key::BackTab | Key::Char('h') => {
                self.shown = (self.shown + count - 1) % count;
            }
            Key::Down | Key::Char('j') => view.step(1),
            Key::Up | Key::Char('k') => view.step(-1),
            Key::PageDown => view.step(PAGE),
            Key::PageUp => view.step(-PAGE),
            Key::End => view.step(isize::MAX),
            Key::Home => view.step(isize::MIN),
            Key::Char(' ' | 'p') => self.is_paused ^= true,
            _ => {}
        }
    }
}

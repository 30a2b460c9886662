//! The rows of subscribers and of their nodes, which the user can sort and search.

use super::rows::{Change, Point, Row, abbreviate};
use crate::base::{
    stats::{CircuitStats, SubscriberStats},
    units::Rate,
};

/// A figure to sort by, the highest first.
pub(super) struct Order {
    pub name: &'static str,
    figure: fn(&Row) -> Option<f64>,
}

const ORDERS: [Order; 9] = [
    Order { name: "download", figure: |row| row.point.rate },
    Order { name: "upload", figure: |row| row.received },
    Order { name: "use", figure: |row| Some(row.point.rate? / row.point.capacity?) },
    Order { name: "marks", figure: |row| row.marks },
    Order { name: "drops", figure: |row| row.drops },
    Order { name: "delay", figure: |row| row.point.delay },
    Order { name: "subscriber RTT", figure: |row| row.subscriber_rtt },
    Order { name: "Internet RTT", figure: |row| row.internet_rtt },
    Order { name: "name", figure: |_| None },
];

/// Which rows the user wants to see, and in which order.
#[derive(Default)]
pub(super) struct Query {
    /// Each of its words must be in a row's name or keywords, in any letter case.
    pub text: String,
    pub is_typing: bool,
    order: usize,
}

impl Query {
    pub fn order(&self) -> &Order {
        &ORDERS[self.order]
    }

    pub fn next_order(&mut self) {
        self.order = (self.order + 1) % ORDERS.len();
    }

    pub fn select<'a>(&self, rows: &'a [Row]) -> Vec<&'a Row> {
        let (text, figure) = (self.text.to_lowercase(), self.order().figure);
        let is_match = |row: &&Row| text.split_whitespace().all(|word| row.keywords.contains(word));
        let mut rows: Vec<_> = rows.iter().filter(is_match).collect();
        let key = |row| figure(row).unwrap_or(f64::NEG_INFINITY);
        rows.sort_by(|a, b| key(b).total_cmp(&key(a)).then_with(|| a.name.cmp(&b.name)));
        rows
    }
}

fn parent_note(parent: Option<&String>) -> Option<String> {
    parent.map(|parent| format!("under {parent}"))
}

pub(super) fn circuits(
    now: &SubscriberStats,
    before: Option<&SubscriberStats>,
    seconds: f64,
) -> Vec<Row> {
    let rows = now.circuits.iter().map(|(id, now)| {
        let change = Change { now, before: before.and_then(|it| it.circuits.get(id)), seconds };
        let CircuitStats { name, parent, addresses, download, upload, .. } = now;
        let name = if name.is_empty() { id.clone() } else { format!("{name} ({id})") };
        let plan = [("down", download), ("up", upload)].map(|(direction, it)| {
            let [min, max] = [it.min_bps, it.max_bps].map(|bits| abbreviate(bits as f64));
            format!("{direction} {min} to {max}")
        });
        let place = [&name].into_iter().chain(parent).chain(addresses);
        Row {
            keywords: place.map(|text| text.to_lowercase() + " ").collect(),
            name,
            point: Point {
                rate: change.bits(|it| it.download.bytes),
                capacity: Some(download.max_bps as f64),
                delay: download.delay_ms.into_iter().chain(upload.delay_ms).reduce(f64::max),
                p95: None,
            },
            received: change.bits(|it| it.upload.bytes),
            subscriber_rtt: now.subscriber_rtt_ms,
            internet_rtt: now.internet_rtt_ms,
            marks: change.per_second(|it| it.download.ce_marked + it.upload.ce_marked),
            drops: change.per_second(|it| it.download.dropped + it.upload.dropped),
            notes: parent_note(parent.as_ref())
                .into_iter()
                .chain(plan)
                .chain(addresses.clone())
                .collect(),
            ..Row::default()
        }
    });
    rows.collect()
}

pub(super) fn nodes(
    now: &SubscriberStats,
    before: Option<&SubscriberStats>,
    seconds: f64,
) -> Vec<Row> {
    let rows = now.nodes.iter().map(|(name, now)| {
        let change = Change { now, before: before.and_then(|it| it.nodes.get(name)), seconds };
        let upload = now.upload.limit_bps.map(|it| format!("upload limit {}", Rate::from_bps(it)));
        Row {
            name: name.clone(),
            keywords: format!("{name} {}", now.parent.as_deref().unwrap_or_default())
                .to_lowercase(),
            point: Point {
                rate: change.bits(|it| it.download.bytes),
                capacity: now.download.limit_bps.map(|bits| bits as f64),
                ..Point::default()
            },
            received: change.bits(|it| it.upload.bytes),
            notes: parent_note(now.parent.as_ref()).into_iter().chain(upload).collect(),
            ..Row::default()
        }
    });
    rows.collect()
}

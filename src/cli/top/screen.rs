//! The screen: tabs, a table, and the selected row's notes and graphs.

use ratatui::{
    Frame,
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Style, Stylize},
    text::{Line, Span},
    widgets::{self, Paragraph, Table, Wrap},
};

use super::{
    graphs,
    rows::{Row, abbreviate},
    state::{State, View},
};

/// The least room for the names. On a narrow terminal, the last columns are left out to keep it.
const NAME_WIDTH: u16 = 12;
/// The width of the table on a wider terminal, unless its names need more.
const TABLE_WIDTH: u16 = 80;
const BAR_LEN: usize = 6;
/// A smaller terminal has only the table.
const HEIGHT_FOR_GRAPHS: u16 = 18;

struct Column {
    heading: &'static str,
    width: u16,
    cell: fn(&Row) -> Span<'static>,
}

const fn column(heading: &'static str, width: u16, cell: fn(&Row) -> Span<'static>) -> Column {
    Column { heading, width, cell }
}

const RECEIVED: Column = column("IN", 6, |row| figure(row.received));
const SENT: Column = column("OUT", 6, |row| figure(row.point.rate));
const CAPACITY: Column = column("CAPACITY", 8, |row| figure(row.point.capacity));
const USE: Column =
    column("USE", 13, |row| row.fault.map_or_else(|| bar(row), |it| it.red().bold()));
const SHARE: Column = column("USE", 4, |row| percent(row).into());
const MARKS: Column = column("MARK/s", 6, |row| events(row.marks, Style::new().yellow()));
const DROPS: Column = column("DROP/s", 6, |row| events(row.drops, Style::new().red()));
const DELAY: Column = column("DELAY", 6, |row| figure(row.point.delay));
const P95: Column = column("P95", 6, |row| match row.point.p95 {
    Some(bound) => format!("≤{bound}").into(),
    None => figure(None),
});
const QUEUED: Column = column("QUEUED B", 8, |row| figure(row.backlog_bytes.map(|it| it as f64)));

const DOWN: Column = column("DOWN", 6, SENT.cell);
const UP: Column = column("UP", 6, RECEIVED.cell);
const SUBSCRIBER_RTT: Column = column("SUB RTT", 7, |row| figure(row.subscriber_rtt));
const INTERNET_RTT: Column = column("NET RTT", 7, |row| figure(row.internet_rtt));

/// How one of the views is laid out.
struct Page {
    title: &'static str,
    /// The heading of the first column, which has the rows' names.
    heading: &'static str,
    columns: &'static [Column],
    when_empty: &'static str,
}

const OF_LINKS: &[Column] = &[RECEIVED, SENT, CAPACITY, USE, MARKS, DROPS, DELAY, P95];
const PAGES: [Page; 6] = [
    Page { title: "Ports", heading: "PORT", columns: OF_LINKS, when_empty: "There are no ports." },
    Page {
        title: "Classes",
        heading: "CLASS",
        columns: &[SENT, CAPACITY, USE, MARKS, DROPS, QUEUED],
        when_empty: "No port has a pipeline.",
    },
    Page {
        title: "Flows",
        heading: "FLOW",
        columns: &[SENT, SHARE, MARKS, DROPS, DELAY],
        when_empty: "No flow is active in a class with `queue_by`, as `edge` and `fq-codel` have.",
    },
    Page {
        title: "Loops",
        heading: "LOOP",
        columns: OF_LINKS,
        when_empty: "The config has no loops.",
    },
    Page {
        title: "Subscribers",
        heading: "SUBSCRIBER",
        columns: &[DOWN, UP, SHARE, MARKS, DROPS, DELAY, SUBSCRIBER_RTT, INTERNET_RTT],
        when_empty: "No subscriber is found.",
    },
    Page {
        title: "Nodes",
        heading: "NODE",
        columns: &[DOWN, UP, CAPACITY, USE],
        when_empty: "No node is found.",
    },
];

fn figure(number: Option<f64>) -> Span<'static> {
    number.map_or("-".dim(), |number| abbreviate(number).into())
}

fn events(rate: Option<f64>, style: Style) -> Span<'static> {
    match rate {
        Some(rate) if rate > 0.0 => Span::styled(abbreviate(rate.round().max(1.0)), style),
        _ => figure(rate),
    }
}

fn load(row: &Row) -> Option<f64> {
    Some(row.point.rate? / row.point.capacity.filter(|&capacity| capacity > 0.0)?)
}

fn percent(row: &Row) -> String {
    load(row).map_or("-".into(), |load| format!("{:.0}%", (100.0 * load).min(999.0)))
}

fn bar(row: &Row) -> Span<'static> {
    let Some(load) = load(row) else { return figure(None) };
    let full = (load.min(1.0) * BAR_LEN as f64).round() as usize;
    format!("{}{} {:>4}", "█".repeat(full), "░".repeat(BAR_LEN - full), percent(row)).green()
}

pub(super) fn draw(frame: &mut Frame, state: &mut State) {
    let height = frame.area().height;
    let rows = state.views[state.shown].rows.len() as u16;
    // The graphs take what the table leaves, from two fifths of the screen to two thirds.
    let graphs = height.saturating_sub(rows + 6).clamp(height / 5 * 2 + 1, height / 3 * 2 + 1);
    let (notes, graphs) = if height < HEIGHT_FOR_GRAPHS { (0, 0) } else { (2, graphs) };
    let [top, table, notes, graphs, bottom] =
        Layout::vertical([Length(1), Fill(1), Length(notes), Length(graphs), Length(1)])
            .areas(frame.area());

    draw_tabs(frame, top, state);
    frame.render_widget(footer(state), bottom);
    // Figures from before the router stopped answering are dimmed.
    let style = if state.error.is_some() { Style::new().dim() } else { Style::new() };
    let view = &mut state.views[state.shown];
    draw_table(frame, table, view, &PAGES[state.shown], style);
    if let Some((row, history)) = view.selected() {
        let text =
            Line::from(vec![row.name.as_str().bold(), "  ".into(), row.notes.join(", ").into()]);
        frame.render_widget(Paragraph::new(text).wrap(Wrap { trim: true }), notes);
        graphs::draw(frame, graphs, history, state.interval);
    }
}

fn draw_tabs(frame: &mut Frame, area: Rect, state: &State) {
    let tabs = PAGES[..state.view_count()].iter().enumerate().map(|(index, Page { title, .. })| {
        let tab = Span::from(format!(" {} {title} ", index + 1));
        if index == state.shown { tab.reversed().bold() } else { tab }
    });
    let tabs = Line::from_iter(tabs);
    let units = Line::from("rates in bit/s, delays in ms").dim().right_aligned();
    if tabs.width() + units.width() < area.width.into() {
        frame.render_widget(units, area);
    }
    frame.render_widget(tabs, area);
}

fn footer(state: &State) -> Line<'static> {
    if let Some(error) = &state.error {
        return format!("No answer; waiting for the router. {error}").red().bold().into();
    }
    let view = &state.views[state.shown];
    let position = match view.table.selected() {
        Some(index) if view.total > 0 => format!("   row {} of {}", index + 1, view.total),
        _ => String::new(),
    };
    if state.query.is_typing {
        let hint = "   Enter keeps it, Esc clears it".dim();
        return Line::from(vec![format!("/{}▏", state.query.text).into(), hint, position.dim()]);
    }
    let pause =
        if state.is_paused { "PAUSED: space resumes".yellow() } else { "space pause".dim() };
    let keys = match state.query.text.as_str() {
        _ if !state.has_query() => "←→ view   ↑↓ row".into(),
        "" => format!("/ search   s by {}", state.query.order().name),
        text => format!("/{text}   s by {}", state.query.order().name),
    };
    Line::from(vec![format!("q quit   {keys}   ").dim(), pause, position.dim()])
}

fn draw_table(frame: &mut Frame, area: Rect, view: &mut View, page: &Page, style: Style) {
    let &Page { heading, mut columns, when_empty, .. } = page;
    if view.rows.is_empty() {
        let text = Paragraph::new(format!("\n{when_empty}")).wrap(Wrap { trim: true });
        return frame.render_widget(text, area);
    }
    let width = |columns: &[Column]| columns.iter().map(|column| column.width + 1).sum::<u16>();
    while columns.len() > 1 && NAME_WIDTH + width(columns) > area.width {
        columns = &columns[..columns.len() - 1];
    }
    // On a wide terminal, the figures stay near their names.
    let longest = view.rows.iter().map(|(row, _)| row.name.len() as u16).max().unwrap_or(0);
    let room = longest.max(TABLE_WIDTH.saturating_sub(width(columns)));
    let room = room.min(area.width.saturating_sub(width(columns)));

    let line = |name: &str, cells: &mut dyn Iterator<Item = Span<'static>>| {
        let cells = cells.map(|cell| Line::from(cell).right_aligned());
        widgets::Row::new(std::iter::once(shortened(name, room.into()).into()).chain(cells))
    };
    let rows = view
        .rows
        .iter()
        .map(|(row, _)| line(&row.name, &mut columns.iter().map(|it| (it.cell)(row))));
    let widths = std::iter::once(room).chain(columns.iter().map(|column| column.width)).map(Length);
    let table = Table::new(rows, widths)
        .header(line(heading, &mut columns.iter().map(|column| column.heading.into())).bold())
        .row_highlight_style(Style::new().on_blue().white().bold())
        .style(style);
    frame.render_stateful_widget(table, area, &mut view.table);
}

/// Names differ most at their ends, so it is the middle that goes.
fn shortened(name: &str, room: usize) -> String {
    let len = name.chars().count();
    if len <= room {
        return name.into();
    }
    let (start, end) = (room / 3, room.saturating_sub(room / 3 + 1));
    name.chars().take(start).chain(['…']).chain(name.chars().skip(len - end)).collect()
}

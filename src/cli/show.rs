//! `lotka show`.

use std::{net::IpAddr, path::Path};

use anyhow::{Context, Result};
use serde::Serialize;

use super::{Format, Running, report, subscribers, table::Table};
use crate::{
    base::stats::{FlowStats, NeighborRow, RouteRow, Stats, SubscriberStats},
    daemon::control_socket::{self, PAGE_ROWS, Request},
};

#[derive(clap::Args)]
pub(super) struct Arguments {
    what: Subject,
    /// Only the routes that cover this address, or the neighbours, flows or subscribers that have it
    address: Option<IpAddr>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    router: Running,
}

#[derive(Clone, clap::ValueEnum)]
enum Subject {
    Routes,
    #[value(alias = "neighbours")]
    Neighbors,
    Flows,
    Loops,
    Subscribers,
    Nodes,
}

pub(super) fn execute(Arguments { what, address, json, router }: Arguments) -> Result<()> {
    let (socket, format) = (&router.socket, Format::of_json_flag(json));
    let is_wanted = |own: Option<IpAddr>| address.is_none() || own == address;
    match what {
        Subject::Routes => {
            print("routes", &all_routes(socket, address)?, |rows| routes(rows), format)
        }
        Subject::Neighbors => {
            let mut rows: Vec<NeighborRow> = control_socket::ask(socket, &Request::Neighbors)?;
            rows.retain(|row| is_wanted(Some(row.address)));
            print("neighbors", &rows, |rows| neighbors(rows), format)
        }
        Subject::Flows => {
            let mut rows: Vec<FlowStats> = control_socket::ask(socket, &Request::Flows)?;
            rows.retain(|row| is_wanted(row.source) || is_wanted(row.destination));
            print("flows", &rows, |rows| flows(rows), format)
        }
        Subject::Loops => {
            let mut stats: Stats = control_socket::ask(socket, &Request::Stats)?;
            stats.loops.retain(|_, loop_stats| is_wanted(loop_stats.peer.map(|peer| peer.ip())));
            print("loops", &stats.loops, |_| report::loops(&stats), format)
        }
        Subject::Subscribers => {
            let mut stats = subscriber_stats(socket, &Request::Stats)?;
            stats
                .circuits
                .retain(|_, it| address.is_none_or(|own| subscribers::has_address(it, own)));
            print("circuits", &stats.circuits, |_| subscribers::circuits(&stats), format)
        }
        Subject::Nodes => {
            let stats = subscriber_stats(socket, &Request::Totals)?;
            print("nodes", &stats.nodes, |_| subscribers::nodes(&stats), format)
        }
    }
}

fn subscriber_stats(socket: &Path, request: &Request) -> Result<SubscriberStats> {
    let stats: Stats = control_socket::ask(socket, request)?;
    stats.subscribers.context("the router's config has no [subscribers]")
}

fn print<T: Serialize>(
    key: &str,
    rows: &T,
    table: impl Fn(&T) -> Table,
    format: Format,
) -> Result<()> {
    match format {
        Format::Json => super::print_json(&std::collections::BTreeMap::from([(key, rows)])),
        Format::Tables => super::print(table(rows)),
    }
}

fn all_routes(socket: &Path, address: Option<IpAddr>) -> Result<Vec<RouteRow>> {
    let mut rows = Vec::new();
    loop {
        let page: Vec<_> =
            control_socket::ask(socket, &Request::Routes { address, skip: rows.len() })?;
        let is_last = page.len() < PAGE_ROWS;
        rows.extend(page);
        if is_last {
            return Ok(rows);
        }
    }
}

fn routes(rows: &[RouteRow]) -> Table {
    let mut table = Table::new(&["PREFIX", "FROM", "VIA", "PORT"]);
    for row in rows {
        let mut start = [row.prefix.clone(), row.source.clone()];
        for path in &row.paths {
            let via = path.via.map_or(row.kind.clone(), |via| via.to_string());
            let port = format!("{}{}", path.port, if path.link_up { "" } else { " (down)" });
            table.row(std::mem::take(&mut start).into_iter().chain([via, port]));
        }
        if row.paths.is_empty() {
            let via =
                row.loop_name.as_ref().map_or(row.kind.clone(), |name| format!("loop {name}"));
            table.row(start.into_iter().chain([via, "-".into()]));
        }
    }
    table
}

fn neighbors(rows: &[NeighborRow]) -> Table {
    let mut table = Table::new(&["ADDRESS", "PORT", "MAC", "STATE"]);
    for NeighborRow { address, port, mac, state } in rows.iter().cloned() {
        table.row([address.to_string(), port, mac.unwrap_or("-".into()), state]);
    }
    table
}

fn flows(rows: &[FlowStats]) -> Table {
    let mut table =
        Table::new(&["FLOW", "QUEUE", "BYTES", "MARKED", "DROPPED", "BACKLOG", "DELAY ms"]);
    for flow in rows {
        let counts = [flow.bytes, flow.ce_marked, flow.dropped, flow.backlog_bytes]
            .map(|count| count.to_string());
        table.row(
            [flow.name(), flow.queue()]
                .into_iter()
                .chain(counts)
                .chain([format!("{:.2}", flow.delay_ms)]),
        );
    }
    table
}

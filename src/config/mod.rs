//! Config, pipeline and trace files: read, checked as a whole, and turned into plain values.
//! Touches no device. `docs/configuration.md` describes the format. Uses `base`, `wire`,
//! `congestion` and `dataplane`.
//!
//! Each kind of TOML table has a file, in which a `Table` is what the user wrote and `check` turns
//! it into a checked value. `source` reads files, and makes errors that point into them.

mod bridges;
mod device;
mod framing;
mod hidden_link;
mod loop_names;
mod loops;
mod metrics;
mod pipelines;
mod ports;
mod reload;
mod routes;
mod runtime;
mod secrets;
mod source;
pub(crate) mod subscribers;
#[cfg(test)]
mod tests;
pub(crate) mod trace;
mod twin;
mod warnings;

pub(crate) use device::Device;
pub(crate) use loops::{Loop, SourceChecks};
pub(crate) use metrics::Metrics;
pub(crate) use ports::{Egress, Port, index as port_index};
pub(crate) use runtime::{DEFAULT_SOCKET, Poll, Runtime};
pub use source::ConfigError;
pub(crate) use source::{Source, did_you_mean};
pub(crate) use warnings::PLACEHOLDER_KEY;

use std::{path::Path, sync::Arc};

use serde::Deserialize;
use toml::Spanned;

use crate::{
    base::units::FormatVersion,
    dataplane::route::{Neighbor, Route},
    wire::ethernet::Mac,
};

/// A router's configuration, checked and with all the files that it names read.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) runtime: Runtime,
    pub(crate) ports: Vec<Port>,
    pub(crate) routes: Vec<Route>,
    pub(crate) neighbors: Vec<(Neighbor, Mac)>,
    pub(crate) loops: Vec<Loop>,
    pub(crate) subscribers: Option<Arc<subscribers::Subscribers>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default, rename = "version")]
    _version: FormatVersion,
    #[serde(default)]
    runtime: runtime::Table,
    #[serde(default)]
    port: Vec<Spanned<ports::Table>>,
    #[serde(default)]
    bridge: Vec<bridges::Table>,
    #[serde(default)]
    route: Vec<Spanned<routes::RouteTable>>,
    #[serde(default)]
    neighbor: Vec<routes::NeighborTable>,
    #[serde(default, rename = "loop")]
    loops: Vec<loops::Table>,
    subscribers: Option<subscribers::Table>,
}

impl Config {
    /// Reads the config file at `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::from_source(&Source::read(path.as_ref())?)
    }

    pub(crate) fn from_source(source: &Source) -> Result<Self, ConfigError> {
        let file: File = source.parse_toml()?;
        let runtime = file.runtime.check(source)?;
        let loop_names = loops::check_names(source, &file.loops)?;
        let mut pipelines = pipelines::PipelineLoader::new(source, &loop_names);
        let mut ports = ports::check(source, &file.port, &runtime, &mut pipelines)?;
        twin::add_ports(source, &file.port, &mut ports, &mut pipelines)?;
        ports::check_device_count(source, &ports)?;
        ports::avoid_xdp_with_jumbo_frames(&mut ports);
        bridges::check(source, &file.bridge, &mut ports)?;
        let routes = routes::check_routes(source, &file.route, &ports, &loop_names)?;
        let neighbors = routes::check_neighbors(source, &file.neighbor, &ports)?;
        let loops = loops::check(source, &file.loops, &ports, &routes, &mut pipelines)?;
        hidden_link::check(source, &file.port, &mut ports, &loops, &mut pipelines)?;
        let subscribers = file.subscribers.map(|table| table.check(source, &ports).map(Arc::new));
        Ok(Self { runtime, ports, routes, neighbors, loops, subscribers: subscribers.transpose()? })
    }

    /// The index of the port called `name`, or a message that lists the ports.
    pub(crate) fn port_index(&self, name: &str) -> Result<usize, String> {
        ports::index(&self.ports, name)
    }
}

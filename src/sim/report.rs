//! What a simulation found, in the shape of `lotka sim --json`. `docs/simulator.md` explains it.

use serde::Serialize;

use crate::stats::Percentiles;

#[derive(Debug, Serialize)]
pub(crate) struct Report {
    pub title: String,
    pub seed: u64,
    pub runs: Vec<RunReport>,
}

#[derive(Debug, Serialize)]
pub(crate) struct RunReport {
    /// The run's name, and its figures in the measuring window.
    #[serde(flatten)]
    pub figures: Figures,
    /// The same for each further window.
    pub windows: Vec<Figures>,
    pub packet_hops: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub series: Option<Series>,
}

/// The figures of one span of time.
#[derive(Debug, Serialize)]
pub(crate) struct Figures {
    pub name: String,
    pub from_s: f64,
    pub until_s: f64,
    pub capacity_mbit: f64,
    pub utilization: f64,
    pub loss: f64,
    pub jain: f64,
    pub queue_delay_ms: Percentiles,
    pub bottleneck_delay_ms: Percentiles,
    /// The bottleneck's mean backlog, and the part of its frames that leave with CE.
    pub queue_packets: f64,
    pub marked: f64,
    pub flows: Vec<FlowFigures>,
}

#[derive(Debug, Serialize)]
pub(crate) struct FlowFigures {
    pub name: String,
    /// The name of its table in the scenario.
    pub group: String,
    /// Of delivered IP packets.
    pub mbit: f64,
    pub loss: f64,
    pub queue_delay_ms: Percentiles,
    pub mean_queue_delay_ms: f64,
}

/// A run over time. Each list has one value for each step, which ends at `time_s`.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Series {
    pub time_s: Vec<f64>,
    pub capacity_mbit: Vec<f64>,
    /// The bottleneck's backlog at the step's end.
    pub queue_packets: Vec<f64>,
    /// The mean over the packets that were delivered.
    pub queue_delay_ms: Vec<f64>,
    pub marked: Vec<f64>,
    /// A list for each flow.
    pub flow_mbit: Vec<Vec<f64>>,
}

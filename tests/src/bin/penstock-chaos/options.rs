//! What a run is asked to do.

use std::time::Duration;

use clap::Args;

use crate::client::Workload;
use crate::faults::Fault;
use crate::safeguard::Safeguard;
use crate::shape::Shape;

#[derive(Args)]
pub struct Options {
    /// Fixes the order and length of faults and requests; timing still varies [default: random]
    #[arg(long)]
    pub seed: Option<u64>,
    /// Go on until this many faults, and until every kind has been tried
    #[arg(long, default_value_t = 0)]
    pub faults: u64,
    /// Go on until this many permits were granted
    #[arg(long, default_value_t = 0)]
    pub grants: u64,
    /// What to run on, side by side
    #[arg(long, value_delimiter = ',', default_value = "single,valkey,redis8,scripts,sentinel,cluster")]
    pub topologies: Vec<Shape>,
    /// Inject only these kinds of fault
    #[arg(long, value_delimiter = ',')]
    pub only: Vec<Fault>,
    /// The longest calm between two faults of one client. Servers get twice as long
    #[arg(long, default_value = "12s", value_parser = penstock_core::parse_duration)]
    pub calm: Duration,
    /// How long clients get to make progress once the faults stop
    #[arg(long, default_value = "60s", value_parser = penstock_core::parse_duration)]
    pub patience: Duration,
    /// Fail if the faults and grants are not reached by then
    #[arg(long, default_value = "1h", value_parser = penstock_core::parse_duration)]
    pub time_limit: Duration,
    /// Take a safeguard out of the rules on their way to Redis, to see the checker catch it. It needs functions
    #[arg(long)]
    pub without: Option<Safeguard>,
    #[command(flatten)]
    pub workload: Workload,
}

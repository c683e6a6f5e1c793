//! The ways of running Redis that a run can choose from.

use std::fmt;

use clap::ValueEnum;
use penstock_testkit::Topology;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Shape {
    Single,
    Valkey,
    Redis8,
    /// One server that denies functions, so that the rules run as a script
    Scripts,
    Sentinel,
    Cluster,
}

/// How a shape's servers are arranged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Single,
    Sentinel,
    Cluster,
}

impl Shape {
    pub fn layout(self) -> Layout {
        match self {
            Self::Single | Self::Valkey | Self::Redis8 | Self::Scripts => Layout::Single,
            Self::Sentinel => Layout::Sentinel,
            Self::Cluster => Layout::Cluster,
        }
    }

    pub fn has_replicas(self) -> bool {
        self.layout() != Layout::Single
    }

    pub fn start(self) -> Topology {
        let builder = match self {
            Self::Single | Self::Sentinel | Self::Cluster => Topology::builder(),
            Self::Valkey => Topology::builder().valkey(),
            Self::Redis8 => Topology::builder().redis_8(),
            Self::Scripts => Topology::builder().config("user default on nopass ~* &* +@all -fcall -function"),
        };
        match self.layout() {
            Layout::Single => builder.single(),
            Layout::Sentinel => builder.sentinel(),
            Layout::Cluster => builder.replicas(1).cluster(),
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&spelling(self))
    }
}

/// As it is written on the command line.
pub fn spelling(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("no value is hidden").get_name().to_owned()
}

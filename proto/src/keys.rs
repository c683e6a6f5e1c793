//! The names of keys and channels. docs/internals/redis-format.md describes them for people.

use crate::{Namespace, ResourceId, Target, values::escape};

/// The format of what is stored. The rules refuse any other.
pub const FORMAT: u8 = 2;

/// In the names of keys, which have stayed the same since format 1.
const KEYS: &str = "v1";

/// How many hash tags a Cluster's resources are spread over. It is part of the format.
pub const CLUSTER_PARTITIONS: usize = 64;

/// Resources that share a hash tag, so that one call can work on many of them.
#[derive(Clone, Debug)]
pub struct Partition {
    pub index: usize,
    /// How many there are.
    count: usize,
    pub root: String,
    /// What comes before a resource's path in its keys.
    pub keys: String,
    /// Channels ignore the database number, so it is in their names. So is the format, which tells its clients apart.
    pub channels: String,
}

impl Partition {
    pub fn new(index: usize, count: usize, database: u16) -> Self {
        let tag = format!("penstock:{{{index}}}");
        let (keys, channels) = (format!("{tag}:{KEYS}:"), format!("{tag}:v{FORMAT}:db{database}:"));
        Self { index, count, root: format!("{tag}:root"), keys, channels }
    }

    pub fn carries(&self, target: &Target) -> bool {
        usize::from(target.hash) % self.count == self.index
    }

    pub fn slot(&self) -> u16 {
        crc16::State::<crc16::XMODEM>::calculate(self.index.to_string().as_bytes()) % 16384
    }

    pub fn channel(&self, name: &str) -> String {
        format!("{}{name}", self.channels)
    }

    /// A namespace's stream of events, and the set of their ids.
    pub fn event_keys(&self, namespace: &Namespace) -> [String; 2] {
        let stream = format!("{}events:{}", self.keys, escape(namespace.as_str()));
        let ids = format!("{stream}:ids");
        [stream, ids]
    }
}

/// What a message's channel is for.
pub enum Channel {
    /// Notices for one client.
    To,
    /// Views that a watcher asked for, or that everyone needs.
    Views,
    /// The path of a resource that changed.
    Changes,
}

impl Channel {
    pub fn of(name: &[u8]) -> Option<Self> {
        match name.split(|byte| *byte == b':').nth(4)? {
            b"to" => Some(Self::To),
            b"on" | b"all" => Some(Self::Views),
            b"changes" => Some(Self::Changes),
            _ => None,
        }
    }
}

/// Matches the keys of a namespace's resources, or of all.
pub fn pattern(namespace: Option<&Namespace>) -> String {
    let namespace = namespace.map_or("*".to_owned(), |namespace| escape(namespace.as_str()).to_string());
    format!("penstock:{{*}}:{KEYS}:*:{namespace}/*")
}

/// The resource whose hash of entries has this key.
pub fn resource_of(key: &str) -> Option<ResourceId> {
    ResourceId::from_path(key.splitn(4, ':').nth(3)?)
}

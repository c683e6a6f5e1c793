//! Penstock measured beside its peers.

fn main() {}

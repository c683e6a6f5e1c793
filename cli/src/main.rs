//! Limits how much work reaches a shared resource across a fleet.

fn main() {}

//! The `penstock` binary as its users meet it, against a real Redis.

#![cfg(test)]

mod admin;
mod apply;
mod collector;
mod exec;
mod exec_messages;
mod exec_safety;
mod exec_terminal;
mod exec_trackers;
mod flags;
mod fleet;
mod harness;
mod init;
mod inputs;
mod jobs;
mod manifests;
mod memory;
mod mistakes;
mod pacing;
mod readme;
mod recipes;
mod round_trips;
mod run;
mod secrets;
mod state;
mod status;
mod telemetry;
mod terminal;
mod topologies;
mod usage;

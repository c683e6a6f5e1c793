//! The programs that are measured. Each is built when a row first needs it, unless it was given by path.

use std::{
    cell::RefCell,
    collections::HashMap,
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use penstock_testkit::repo_root;

/// What benches/build.sh builds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, ValueEnum)]
pub enum Program {
    Worker,
    GoPeers,
    Redisson,
    Penstock,
    Overhead,
    /// The folder of the example components.
    Components,
}

/// Reads `NAME=PATH`.
pub fn parse_given(text: &str) -> Result<(Program, PathBuf), String> {
    let names: Vec<_> = Program::value_variants().iter().map(|program| program.name()).collect();
    let advice = || format!("write NAME=PATH, with one of these names: {}", names.join(", "));
    let (name, path) = text.split_once('=').ok_or_else(advice)?;
    let path = std::fs::canonicalize(path).map_err(|error| format!("{path}: {error}"))?;
    Ok((Program::from_str(name, false).map_err(|_| advice())?, path))
}

impl Program {
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

pub struct Programs(RefCell<HashMap<Program, PathBuf>>);

impl Programs {
    pub fn new(given: Vec<(Program, PathBuf)>) -> Self {
        Self(RefCell::new(given.into_iter().collect()))
    }

    pub fn path(&self, program: Program) -> Result<PathBuf> {
        if let Some(path) = self.0.borrow().get(&program) {
            return Ok(path.clone());
        }
        let mut build = Command::new(repo_root().join("benches/build.sh"));
        let built = build.arg(program.name()).stderr(Stdio::inherit()).output().context("cannot run build.sh")?;
        ensure!(built.status.success(), "cannot build {0}: fix the above, or pass --use {0}=PATH", program.name());
        let path = PathBuf::from(String::from_utf8(built.stdout)?.trim_end());
        self.0.borrow_mut().insert(program, path.clone());
        Ok(path)
    }
}

//! How to reach OCI registries: one flag, and the variables and files that hold logins.

use std::{env, path::PathBuf};

use anyhow::{Result, bail};
use penstock_serve::Registries;

use crate::{secret, text};

#[derive(clap::Args)]
pub struct RegistryArgs {
    /// Pull from this registry without TLS (repeatable)
    #[arg(long, value_name = "HOST[:PORT]")]
    oci_plain_http: Vec<String>,
}

impl RegistryArgs {
    pub fn read(&self) -> Result<Registries> {
        let mut registries = Registries::default();
        registries.plain_http.clone_from(&self.oci_plain_http);
        if let Some(path) = secret::variable("PENSTOCK_OCI_CA_FILE")? {
            registries.ca = Some(secret::read_file("PENSTOCK_OCI_CA_FILE", path.as_ref(), 4)?);
        }
        match (secret::variable("PENSTOCK_OCI_USERNAME")?, secret::from_env("PENSTOCK_OCI_PASSWORD")?) {
            (Some(user), Some(password)) => registries.login = Some((user, password)),
            (None, None) => registries.docker_config = docker_config()?,
            _ => bail!("set both PENSTOCK_OCI_USERNAME and PENSTOCK_OCI_PASSWORD, or neither"),
        }
        Ok(registries)
    }
}

fn docker_config() -> Result<Option<(String, String)>> {
    let folder = secret::variable("DOCKER_CONFIG")?.map(PathBuf::from);
    let folder = folder.or_else(|| Some(env::home_dir()?.join(".docker")));
    let path = folder.map(|folder| folder.join("config.json")).filter(|path| path.exists());
    path.map(|path| Ok((text::label(&path), text::read(&path, 4)?))).transpose()
}

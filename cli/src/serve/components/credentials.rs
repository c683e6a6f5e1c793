//! Credentials for an OCI registry: from the environment, or as `docker login` and image pull Secrets store them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use oci_client::secrets::RegistryAuth;
use serde::Deserialize;

use crate::serve::secret;
use crate::text;

#[derive(Deserialize)]
struct DockerConfig {
    #[serde(default)]
    auths: BTreeMap<String, Login>,
}

#[derive(Deserialize)]
struct Login {
    username: Option<String>,
    password: Option<String>,
    /// `username:password` in base64.
    auth: Option<String>,
}

pub(super) fn for_registry(registry: &str) -> Result<RegistryAuth> {
    match (secret::variable("PENSTOCK_OCI_USERNAME")?, secret::from_env("PENSTOCK_OCI_PASSWORD")?) {
        (Some(username), Some(password)) => Ok(RegistryAuth::Basic(username, password)),
        (None, None) => from_docker_config(registry),
        _ => bail!("set both PENSTOCK_OCI_USERNAME and PENSTOCK_OCI_PASSWORD, or neither"),
    }
}

fn from_docker_config(registry: &str) -> Result<RegistryAuth> {
    let folder = secret::variable("DOCKER_CONFIG")?.map(PathBuf::from);
    let folder = folder.or_else(|| Some(std::env::home_dir()?.join(".docker")));
    let Some(path) = folder.map(|folder| folder.join("config.json")).filter(|path| path.exists()) else {
        return Ok(RegistryAuth::Anonymous);
    };
    let label = text::label(&path);
    // serde's own message may quote a value, and here the values are secrets.
    let config: DockerConfig = serde_json::from_str(&text::read(&path, 4)?).map_err(|error| {
        anyhow!("{label}, line {}: this is not a Docker config.json; run `docker login` again", error.line())
    })?;
    let login = config.auths.into_iter().find(|(server, _)| host_of(server).eq_ignore_ascii_case(host_of(registry)));
    match login.map(|(_, login)| login) {
        Some(Login { auth: Some(auth), .. }) if !auth.is_empty() => {
            let pair = STANDARD.decode(auth.trim()).ok().and_then(|bytes| String::from_utf8(bytes).ok());
            let (username, password) = pair
                .as_deref()
                .and_then(|pair| pair.trim_end_matches(['\r', '\n']).split_once(':'))
                .with_context(|| format!("{label}: the auth of {registry} must be USERNAME:PASSWORD in base64"))?;
            Ok(RegistryAuth::Basic(username.to_owned(), password.to_owned()))
        }
        Some(Login { username: Some(username), password: Some(password), .. }) => {
            Ok(RegistryAuth::Basic(username, password))
        }
        _ => Ok(RegistryAuth::Anonymous),
    }
}

/// Docker files a login under a host or under a URL, and Docker Hub's under an older name.
fn host_of(server: &str) -> &str {
    let server = server.split_once("://").map_or(server, |(_, rest)| rest);
    match server.split_once('/').map_or(server, |(host, _)| host) {
        "index.docker.io" => "docker.io",
        host => host,
    }
}

//! The built-in `convert_files`.

use std::path::Path;

use penstock_data::convert::{Folder, Request, convert_files};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::io::{input, standard_result};
use crate::waits::blocking;
use crate::{Call, Error, ErrorKind, Result};

pub(super) async fn run(call: &Call) -> Result<String> {
    let request: Request = input(call)?;
    let (run, scope, stop) = (call.run().clone(), call.scope.clone(), CancellationToken::new());
    // Dropping this future cannot end the thread, so it tells the thread to end.
    let _stop_on_drop = stop.clone().drop_guard();
    let convert = move || {
        let opened = scope.open_folders().into_iter();
        let folders: Vec<_> =
            opened.map(|folder| Folder::from_dir(folder.dir.into(), folder.guest, folder.writable)).collect();
        let report = convert_files(&request, &folders, &|| stop.is_cancelled())
            .map_err(|error| Error::new(ErrorKind::Failed, error))?;

        // A converted file is a result, unless it was put among the run's scratch files.
        for output in &report.converted_files {
            for grant in &run.host().sandbox.grants {
                if let Ok(inside) = plain(output).strip_prefix(plain(&grant.guest)) {
                    run.keep(grant.place.given.join(inside));
                }
            }
        }
        let status = if report.warnings.is_empty() { "success" } else { "warning" };
        Ok(standard_result(status, &report.message(), json!(report)))
    };
    blocking(convert).await?
}

/// A guest's path without its root, so that `/data`, `./data` and `data` compare equal.
fn plain(path: &str) -> std::path::PathBuf {
    let mut plain = std::path::PathBuf::new();
    for part in Path::new(path).components() {
        match part {
            std::path::Component::Normal(name) => plain.push(name),
            std::path::Component::ParentDir => drop(plain.pop()),
            _ => {}
        }
    }
    plain
}

//! The folders that guests get, fixed and checked when the host starts.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;
use penstock_data::store::Store;

use super::paths::{Route, open_real};
use crate::{DirGrant, Error, Result};

/// A folder as the user named it, made absolute, and where that really was at the start.
#[derive(Clone)]
pub(crate) struct Place {
    pub given: PathBuf,
    pub real: PathBuf,
}

impl Place {
    pub(crate) fn join(&self, inside: impl AsRef<Path>) -> Self {
        Self { given: self.given.join(&inside), real: self.real.join(inside) }
    }
}

pub(crate) struct Granted {
    pub place: Place,
    pub guest: String,
    writable: bool,
}

impl Granted {
    pub(crate) fn open(&self) -> io::Result<OpenFolder> {
        Ok(OpenFolder { dir: open_real(&self.place.real)?, guest: self.guest.clone(), writable: self.writable })
    }
}

/// A folder for one call, and the name that the call knows it by.
pub(crate) struct OpenFolder {
    pub dir: Dir,
    pub guest: String,
    pub writable: bool,
}

pub(crate) struct Sandbox {
    pub grants: Vec<Granted>,
    /// Holds each run's output folder.
    pub output: Place,
    /// Holds each run's temporary folder.
    pub temp: Place,
}

impl Sandbox {
    pub(crate) fn new(dirs: Vec<DirGrant>, output: &Path, store: Option<&Store>, cache: Option<&Path>) -> Result<Self> {
        let (mut grants, mut routes) = (Vec::new(), Vec::new());
        let mut locate = |path: &Path| {
            let (route, given) = (trace(path)?, std::path::absolute(path).map_err(|error| unusable(path, &error))?);
            let place = Place { given, real: route.real.clone() };
            routes.push((path.to_owned(), route));
            Ok::<_, Error>(place)
        };
        for DirGrant { host, guest, writable } in dirs {
            std::fs::read_dir(&host).map_err(|error| {
                Error::invalid(format!("cannot grant {}: {error}; name a folder that exists", host.display()))
            })?;
            grants.push(Granted { place: locate(&host)?, guest, writable });
        }
        let sandbox = Self { grants, output: locate(output)?, temp: locate(&std::env::temp_dir())? };

        routes.iter().try_for_each(|(path, route)| sandbox.refuse_planted_link(path, route))?;
        for path in store.iter().flat_map(|store| folders_of(store)) {
            sandbox.keep_out_of(&path, |_| true, "the state store", "--state-store")?;
        }
        if let Some(cache) = cache {
            sandbox.keep_out_of(cache, |grant| grant.writable, "the compile cache", "PENSTOCK_CACHE")?;
        }
        Ok(sandbox)
    }

    /// A guest of an earlier start may have left a link where this path expects a folder.
    fn refuse_planted_link(&self, path: &Path, route: &Route) -> Result<()> {
        let writable = self.grants.iter().filter(|grant| grant.writable).map(|grant| &grant.place);
        match writable.chain([&self.output]).find_map(|place| Some((route.link_out_of(&place.real)?, &place.given))) {
            None => Ok(()),
            Some((link, folder)) => Err(Error::invalid(format!(
                "cannot use {}: the link {} leads out of {}, where a guest could have made it; \
                 remove the link, or if it is yours, name the folder by its real path",
                path.display(),
                link.display(),
                folder.display(),
            ))),
        }
    }

    fn keep_out_of(&self, path: &Path, matters: fn(&Granted) -> bool, what: &str, setting: &str) -> Result<()> {
        let route = trace(path)?;
        let reaches = |grant: &&Granted| {
            let folder = &grant.place.real;
            let overlaps = holds(folder, &route.real) || holds(&route.real, folder);
            matters(grant) && (overlaps || (grant.writable && route.passes_through(folder)))
        };
        match self.grants.iter().find(reaches) {
            None => Ok(()),
            Some(grant) => Err(Error::invalid(format!(
                "cannot grant {}: guests would reach {what} at {}; grant a narrower folder, or move that with {setting}",
                grant.place.given.display(),
                path.display(),
            ))),
        }
    }
}

/// All applications' state, and this one's two parts, either of which may be a link to elsewhere.
fn folders_of(store: &Store) -> Vec<PathBuf> {
    let Some(all) = store.local_root().map(|root| root.join("persistent-artifacts")) else {
        return Vec::new();
    };
    let own = all.join("apps").join(store.application());
    vec![all, own.join("credentials"), own.join("workflows")]
}

/// Also sees one folder that is mounted in two places.
fn holds(outer: &Path, inner: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    let is_alias = |outer| inner.ancestors().any(|ancestor| identity(ancestor) == Some(outer));
    inner.starts_with(outer) || identity(outer).is_some_and(is_alias)
}

fn trace(path: &Path) -> Result<Route> {
    Route::to(path).map_err(|error| unusable(path, &error))
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    Error::invalid(format!("cannot use the path {path:?}: {error}"))
}

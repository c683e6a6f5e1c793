//! Where the checkout, its binaries and the installed tools are.

use std::env;
use std::path::{Path, PathBuf};

/// The root of the checkout under test.
pub fn repo_root() -> PathBuf {
    // Checkouts share compiled code, so the run-time value comes before the compiled-in one.
    let manifest =
        env::var_os("CARGO_MANIFEST_DIR").map_or_else(|| PathBuf::from(env!("CARGO_MANIFEST_DIR")), PathBuf::from);
    manifest
        .ancestors()
        .find(|dir| dir.join("Cargo.lock").is_file())
        .unwrap_or_else(|| panic!("no Cargo.lock at or above {}", manifest.display()))
        .to_path_buf()
}

/// The path of a built workspace binary, such as `penstock`.
pub fn binary(name: &str) -> PathBuf {
    let exe = env::current_exe().expect("the path of the test executable");
    let mut dir = exe.parent().expect("an executable is in a folder");
    if dir.ends_with("deps") {
        dir = dir.parent().expect("deps is in a profile's folder");
    }
    let path = match (env::var_os("CARGO_TARGET_DIR"), dir.file_name()) {
        (Some(target), Some(profile)) => repo_root().join(target).join(profile).join(name),
        _ => dir.join(name),
    };
    assert!(
        path.is_file(),
        "{} is missing: run `make test`, or first `cargo build --workspace --bin {name}`",
        path.display()
    );
    path
}

/// Where `make` installs what the machine lacks: `$PENSTOCK_CACHE`, or `~/.cache/penstock`.
pub fn cache_dir() -> PathBuf {
    let var = |name| env::var_os(name).map(PathBuf::from);
    var("PENSTOCK_CACHE")
        .or_else(|| var("XDG_CACHE_HOME").map(|cache| cache.join("penstock")))
        .or_else(|| var("HOME").map(|home| home.join(".cache/penstock")))
        .expect("set PENSTOCK_CACHE or HOME")
}

/// The path of an outside program, such as `redis-server`: in the cache, or else on `PATH`.
pub fn tool(name: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    std::iter::once(cache_dir().join("bin"))
        .chain(env::split_paths(&path))
        .map(|dir| dir.join(name))
        .find(|candidate| Path::is_file(candidate))
        .unwrap_or_else(|| panic!("{name} is not installed: run `make test-tools`"))
}

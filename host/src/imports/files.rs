//! Opens a guest's folders when it first asks for them, so a call that uses no file touches none.

use wasmtime::component::{HasData, Linker, Resource};
use wasmtime_wasi::filesystem::{Descriptor, Dir};
use wasmtime_wasi::p2::bindings::filesystem::preopens;
use wasmtime_wasi::{FsPerms, OpenMode};

use super::Guest;

pub(super) fn replace_preopens(linker: &mut Linker<Guest>) -> wasmtime::Result<()> {
    preopens::add_to_linker::<_, Preopens<'static>>(linker.allow_shadowing(true), |guest| Preopens(guest))
}

struct Preopens<'a>(&'a mut Guest);

impl HasData for Preopens<'static> {
    type Data<'a> = Preopens<'a>;
}

impl preopens::Host for Preopens<'_> {
    fn get_directories(&mut self) -> wasmtime::Result<Vec<(Resource<Descriptor>, String)>> {
        let mut opened = Vec::new();
        for grant in self.0.scope.iter().flat_map(|scope| scope.run.grants()) {
            let (perms, mode) = match grant.writable {
                true => (FsPerms::ReadWrite, OpenMode::READ | OpenMode::WRITE),
                false => (FsPerms::ReadOnly, OpenMode::READ),
            };
            match cap_std::fs::Dir::open_ambient_dir(&grant.host, cap_std::ambient_authority()) {
                Ok(folder) => {
                    let folder = Descriptor::Dir(Dir::new(folder.into_std_file(), perms, mode, false));
                    opened.push((self.0.table.push(folder)?, grant.guest));
                }
                Err(error) => {
                    tracing::warn!(%error, path = ?grant.host, "a granted folder cannot be opened")
                }
            }
        }
        Ok(opened)
    }
}

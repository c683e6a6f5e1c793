//! The rules in Lua: one source, as a function library and as a script.
//!
//! A function builds the rules once and keeps them. A script builds what it uses on every call, and serves where
//! functions are denied.

use std::{fmt::Write, sync::LazyLock};

use super::keys::FORMAT;
use crate::{
    Lease,
    protocol::{GRACE, RESTORE_WINDOW},
};

/// Each is the body of a function, which `use(name)` runs once. Each uses only those above it.
pub(crate) const MODULES: &[(&str, &str)] = &[
    ("layout", include_str!("lua/layout.lua")),
    ("paced_layout", include_str!("lua/paced_layout.lua")),
    ("server", include_str!("lua/server.lua")),
    ("bulk", include_str!("lua/bulk.lua")),
    ("migration", include_str!("lua/migration.lua")),
    ("history", include_str!("lua/history.lua")),
    ("mail", include_str!("lua/mail.lua")),
    ("queue", include_str!("lua/queue.lua")),
    ("pool", include_str!("lua/pool.lua")),
    ("rules", include_str!("lua/rules.lua")),
    ("admission", include_str!("lua/admission.lua")),
    ("meter", include_str!("lua/meter.lua")),
    ("pace", include_str!("lua/pace.lua")),
    ("turns", include_str!("lua/turns.lua")),
    ("admit", include_str!("lua/admit.lua")),
    ("sweep", include_str!("lua/sweep.lua")),
    ("operations", include_str!("lua/operations.lua")),
    ("resource", include_str!("lua/resource.lua")),
    ("fast_queue", include_str!("lua/fast_queue.lua")),
    ("fast_path", include_str!("lua/fast_path.lua")),
    ("batch", include_str!("lua/batch.lua")),
];

pub(super) static RULES: LazyLock<Source> = LazyLock::new(|| Source::of(MODULES, Lease::default()));

pub(crate) struct Source {
    /// The name of the library and of its one function. It has the source's hash, so versions live side by side.
    pub name: String,
    pub library: String,
    pub script: String,
    pub script_hash: String,
}

impl Source {
    /// Every hold-back covers `default_lease`.
    pub fn of(modules: &[(&str, impl AsRef<str>)], default_lease: Lease) -> Self {
        let (grace, window, lease) = (GRACE.as_micros(), RESTORE_WINDOW.as_micros(), default_lease.get().as_millis());
        let settings = format!(
            "return {{ FORMAT = {FORMAT}, GRACE = {grace}, RESTORE_WINDOW = {window}, DEFAULT_LEASE = {lease} }}\n"
        );
        let mut all = include_str!("lua/modules.lua").to_owned();
        let modules = modules.iter().map(|(name, body)| (*name, body.as_ref()));
        for (name, body) in [("settings", settings.as_str())].into_iter().chain(modules) {
            let _ = writeln!(all, "function modules.{name}()\n{body}end");
        }
        // With memory full, permits must still be renewed and released.
        let script = format!("#!lua flags=allow-oom\n{all}return use('batch')(KEYS, ARGV)\n");
        let script_hash = redis::Script::new(&script).get_hash().to_owned();
        let name = format!("penstock_{}", &script_hash[..16]);
        let library = format!(
            "#!lua name={name}\n{all}is_kept = true\nredis.register_function({{ function_name = '{name}', flags = {{ 'allow-oom' }},\n  \
             callback = function(keys, args) return use('batch')(keys, args) end }})\n"
        );
        Self { name, library, script, script_hash }
    }
}

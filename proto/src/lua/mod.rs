//! The rules in Lua: one source, as a function library and as a script.
//!
//! A function builds the rules once and keeps them. A script builds what it uses on every call, and serves where
//! functions are denied.

use std::{fmt::Write, sync::LazyLock};

use crate::{GRACE, Lease, RESTORE_WINDOW, keys::FORMAT};

/// Each is the body of a function, which `use(name)` runs once. Each uses only those above it.
pub const MODULES: &[(&str, &str)] = &[
    ("layout", include_str!("layout.lua")),
    ("paced_layout", include_str!("paced_layout.lua")),
    ("server", include_str!("server.lua")),
    ("bulk", include_str!("bulk.lua")),
    ("migration", include_str!("migration.lua")),
    ("history", include_str!("history.lua")),
    ("outbox", include_str!("outbox.lua")),
    ("queue", include_str!("queue.lua")),
    ("pool", include_str!("pool.lua")),
    ("rules", include_str!("rules.lua")),
    ("admission", include_str!("admission.lua")),
    ("meter", include_str!("meter.lua")),
    ("pace", include_str!("pace.lua")),
    ("turns", include_str!("turns.lua")),
    ("admit", include_str!("admit.lua")),
    ("sweep", include_str!("sweep.lua")),
    ("operations", include_str!("operations.lua")),
    ("resource", include_str!("resource.lua")),
    ("fast_queue", include_str!("fast_queue.lua")),
    ("fast_path", include_str!("fast_path.lua")),
    ("batch", include_str!("batch.lua")),
];

pub static RULES: LazyLock<Source> = LazyLock::new(|| Source::of(MODULES, Lease::default()));

pub struct Source {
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
        let mut all = include_str!("modules.lua").to_owned();
        let modules = modules.iter().map(|(name, body)| (*name, body.as_ref()));
        for (name, body) in [("settings", settings.as_str())].into_iter().chain(modules) {
            let _ = writeln!(all, "function modules.{name}()\n{body}end");
        }
        // With memory full, permits must still be renewed and released.
        let script = format!("#!lua flags=allow-oom\n{all}return use('batch')(KEYS, ARGV)\n");
        let script_hash = sha1_smol::Sha1::from(&script).hexdigest();
        let name = format!("penstock_{}", &script_hash[..16]);
        let library = format!(
            "#!lua name={name}\n{all}is_kept = true\nredis.register_function({{ function_name = '{name}', flags = {{ 'allow-oom' }},\n  \
             callback = function(keys, args) return use('batch')(keys, args) end }})\n"
        );
        Self { name, library, script, script_hash }
    }
}

//! More test threads than cores, for a suite that mostly waits.

/// Has this test binary run so many tests at once, unless `--test-threads` or `RUST_TEST_THREADS` says otherwise.
///
/// Cargo has no such setting for one target, and libtest reads the variable first thing in `main`.
#[macro_export]
macro_rules! run_side_by_side {
    ($tests:literal) => {
        #[cfg(target_os = "linux")]
        #[allow(unsafe_code, reason = "only a constructor runs before libtest's main")]
        #[used]
        #[unsafe(link_section = ".init_array")]
        static SET_TEST_THREADS: extern "C" fn() = {
            extern "C" fn set() {
                if std::env::var_os("RUST_TEST_THREADS").is_none() {
                    // SAFETY: before `main` there is no other thread.
                    unsafe { std::env::set_var("RUST_TEST_THREADS", stringify!($tests)) };
                }
            }
            set
        };
    };
}

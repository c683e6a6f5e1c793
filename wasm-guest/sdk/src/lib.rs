//! Write Penstock activities in Rust.

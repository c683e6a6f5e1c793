//! The attribute macros of penstock-guest.

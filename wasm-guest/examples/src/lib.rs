//! Example activities.

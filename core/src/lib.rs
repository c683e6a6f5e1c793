//! Fleet-wide locks and trackers, in memory or on Redis.

//! The times that several parts must agree on.

use std::time::Duration;

/// How long a call keeps trying while Redis is unreachable.
pub const RETRY_TIMEOUT: Duration = Duration::from_secs(5);

/// How long after a failover clients may still be renewing at the old primary. A hold-back lasts a lease and this.
pub const GRACE: Duration = Duration::from_secs(1);

/// For how long after a loss clients may put declarations back.
pub const RESTORE_WINDOW: Duration = Duration::from_secs(60);

/// The longest that any call waits. Longer timeouts are cut to it.
pub const LONGEST_WAIT: Duration = Duration::from_secs(366 * 24 * 3600);

/// How long a call waits when it is given no timeout.
pub const DEFAULT_WAIT: Duration = Duration::from_secs(600);

/// How long past its deadline a wait may last, for Redis to say whether it was granted just in time, or why not.
pub const DEADLINE_SLACK: Duration = Duration::from_millis(500);

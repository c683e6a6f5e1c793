"""Fleet-wide locks and trackers, shared with every other Penstock client on the same Redis.

    client = penstock_client.Client()
    with client.lock("database", max_locks=3) as permit:
        write(fence=permit.token)

Importing it starts nothing, and loads neither asyncio nor an extra's library. What a wait needs is
imported with it: a fork while another thread imports a module would leave that locked in the child.
"""

from ._client import Client
from ._errors import (
    Conflict,
    HeldBack,
    InvalidArgument,
    Overweight,
    PenstockError,
    PermitLost,
    Rejected,
    TransientError,
    Unavailable,
    WaitTimeout,
)
from ._hold import Drain, Guard, Hold, Permit, current_permit
from ._lock import Lock
from ._native import VERSION
from ._request import Request
from ._status import (
    Drainer,
    Holder,
    KeyBackOff,
    KeyUse,
    LockStatus,
    TrackerInstance,
    TrackerStatus,
    Verdict,
    Waiter,
)
from ._subscription import Subscription
from ._tracker import Tracker

__version__ = VERSION

__all__ = [
    "Client",
    "Conflict",
    "Drain",
    "Drainer",
    "Guard",
    "HeldBack",
    "Hold",
    "Holder",
    "InvalidArgument",
    "KeyBackOff",
    "KeyUse",
    "Lock",
    "LockStatus",
    "Overweight",
    "PenstockError",
    "Permit",
    "PermitLost",
    "Rejected",
    "Request",
    "Subscription",
    "Tracker",
    "TrackerInstance",
    "TrackerStatus",
    "TransientError",
    "Unavailable",
    "Verdict",
    "WaitTimeout",
    "Waiter",
    "current_permit",
]

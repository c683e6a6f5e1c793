"""What can go wrong. The native module raises these by name."""


class PenstockError(Exception):
    """The base of all errors. A message names the cause and holds no secret."""

    transient = False
    """Whether the same call may succeed later, with nothing changed by the caller."""

    kind = "internal"
    """The word that the command line and Temporal failures have for it."""


class InvalidArgument(PenstockError, ValueError):
    """A name, number or setting is out of range, no limit covers a request, or a use cannot work."""

    kind = "invalid"


class Overweight(InvalidArgument):
    """The weight is above the lock's limit, so it could never be granted."""


class Conflict(PenstockError):
    """The declaration belongs to a Kubernetes cluster."""

    kind = "invalid"


class Rejected(PenstockError):
    """Redis refuses this client: its credentials, its rights, a version, or an unsafe setting."""

    kind = "denied"


class TransientError(PenstockError):
    """The base of the errors that are worth a retry."""

    transient = True


class WaitTimeout(TransientError, TimeoutError):
    """A wait reached its deadline. Nothing is held or queued. The message ends in the reason."""

    kind = "wait_timeout"


class Unavailable(TransientError):
    """Redis cannot be reached, or cannot serve just now."""

    kind = "unavailable"


class HeldBack(Unavailable):
    """A try or a wait ended while nothing is granted, after a start or failover of Redis.

    It is no `WaitTimeout`, since it does not show that anyone else is at work.
    """

    kind = "wait_timeout"


class PermitLost(TransientError):
    """A permit, guard or drain lapsed or was revoked, so its work must stop."""

    kind = "lost"

"""When a leap second can fall, for senders that need not announce it."""

import time

# A device may repeat its second this long after the true leap, and with any flags late or absent.
LATE_S = 120


def at_turn_of_month(ts: float) -> bool:
    """From two seconds before it, in UTC. No leap falls anywhere else."""
    return (ts + 2) % 86400 < LATE_S and time.gmtime(ts + 2).tm_mday == 1


def allowed_skew_s(max_skew_s: float | None, wall_ts: float) -> float | None:
    """This host's clock and the sender's need not take a leap at the same moment."""
    return max_skew_s + 1 if max_skew_s and at_turn_of_month(wall_ts) else max_skew_s

"""The sizes that are accepted. What is larger is refused before any work is done."""

import psutil

from assim.errors import InputError

MOST_TIMES = 10**8
# A cycle of a dense method costs the cube of this.
DENSE_RANK = 12_000


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than this process may have."""
    total = psutil.virtual_memory().total
    if needed > 2**28:  # Slow to import, but it knows a container's and a batch job's limits.
        from distributed.system import memory_limit

        total = memory_limit()
    if needed > total:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB, but this machine has {total / 1e9:.1f} GB. {remedy}"
        )

"""How many cores this process may keep busy."""

import os


def core_count() -> int:
    """Those that it may run on, or `OMP_NUM_THREADS` if that is fewer.

    joblib, Dask and job schedulers set that variable for processes that share a machine.
    """
    from joblib import cpu_count  # which knows a container's quota too, and is slow to import

    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpu_count(), int(limit)) if limit.isdecimal() and int(limit) else cpu_count()

"""Wall-clock time, which labels events and never decides one."""

import time
from functools import lru_cache


@lru_cache(1)
def _second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


def timestamp(moment: float | None = None) -> str:
    """ISO 8601 in UTC, to the millisecond."""
    second, millisecond = divmod(int((time.time() if moment is None else moment) * 1000), 1000)
    return f"{_second(second)}.{millisecond:03}Z"

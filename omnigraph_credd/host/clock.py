"""The two times that the daemon asks for. Tests pass in a clock that they can move."""

import time

# Unlike the monotonic clock, the boot clock runs on while a laptop sleeps.
_ELAPSED = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Clock:
    def wall(self) -> float:
        """Unix time, for expiry dates that others set or that outlive the process."""
        return time.time()

    def elapsed(self) -> float:
        """Seconds that never jump, for caches and idle timers."""
        return time.clock_gettime(_ELAPSED)

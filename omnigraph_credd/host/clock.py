"""The two times that the daemon asks for. Tests pass in a clock that they can move."""

import time

from omnigraph_credd.conventions.system import seconds_since_boot


class Clock:
    def wall(self) -> float:
        """Unix time, for expiry dates that others set or that outlive the process."""
        return time.time()

    def elapsed(self) -> float:
        """Seconds that never jump, for caches and idle timers."""
        return seconds_since_boot()

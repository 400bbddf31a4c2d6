"""Ctrl-C reaches us and the command at once, and the command may end before we have looked."""

import pytest

UNREAD_SIGNAL = """
import signal, sys, trio
from omnigraph_cred.child.process import catching_signals

async def main(number):
    before = signal.getsignal(number)
    with catching_signals():
        signal.raise_signal(number)
    await trio.sleep(0.01)
    print("restored" if signal.getsignal(number) == before else "still caught")

trio.run(main, getattr(signal, sys.argv[1]))
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGQUIT", "SIGTERM"])
def test_a_signal_that_was_not_passed_on_in_time_does_not_end_us(home, name):
    done = home.run("python", "-c", UNREAD_SIGNAL, name)
    assert (done.returncode, done.stdout) == (0, "restored\n")

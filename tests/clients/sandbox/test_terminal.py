"""A terminal program works in the sandbox: input, resizing, Ctrl-C, Ctrl-Z, the exit status."""

import os
import signal
import subprocess
import sys

import pytest

from omnigraph_cred.sandbox import first_process
from tests.support.home import need, write
from tests.support.lease import Agent, home_outside_tmp
from tests.support.terminal import Terminal

LENT = ("omnigraph-cred", "agent", "--graph", "prod/kb", "--")

FULL_SCREEN = """
import curses, signal, sys

def main(screen):
    def show(text):
        screen.clear()
        screen.addstr(0, 0, text)
        screen.refresh()

    interrupts = []
    signal.signal(signal.SIGINT, lambda *_: interrupts.append(1))
    # A signal that came just before a wait with no limit would not be seen until the next key.
    screen.timeout(50)
    show("size:%dx%d" % screen.getmaxyx())
    while True:
        if interrupts and interrupts.pop():
            show("interrupted")
        try:
            key = screen.getkey()
        except curses.error:
            continue
        if key == "q":
            return 5
        show("size:%dx%d" % screen.getmaxyx() if key == "KEY_RESIZE" else f"key:{key}")

sys.exit(curses.wrapper(main))
"""

TYPES = """
import ctypes, os, termios
libc = ctypes.CDLL(None, use_errno=True)
for request in (termios.TIOCSTI, termios.TIOCSTI | 1 << 32):
    failed = libc.ioctl(0, ctypes.c_ulong(request), b"#")
    print("result:", os.strerror(ctypes.get_errno()) if failed else "typed")
"""


@pytest.fixture
def home():
    for scratch in home_outside_tmp():
        scratch.login()
        yield scratch


def test_a_full_screen_program_gets_keys_a_new_size_and_ctrl_c(home):
    pytest.importorskip("curses")
    terminal = Terminal(home, *LENT, sys.executable, write(home.cwd / "full.py", FULL_SCREEN))
    terminal.answer("size:50x160", "x")
    terminal.expect("key:x")
    terminal.resize(30, 100)
    terminal.answer("size:30x100", "\x03")
    terminal.answer("interrupted", "q")
    assert terminal.finish() == 5, terminal.screen
    assert terminal.screen.count("interrupted") == 1 and "0 requests" in terminal.screen


def test_a_pager_reads_its_keys_from_the_terminal(home):
    need("less")
    terminal = Terminal(home, *LENT, "sh", "-c", "seq 1000 | less")
    terminal.answer("49", "G")
    terminal.answer("(END)", "q")
    assert terminal.finish() == 0


def test_ctrl_c_ends_a_command_that_does_not_handle_it(home):
    terminal = Terminal(home, *LENT, "sh", "-c", "echo started; exec sleep 600")
    terminal.answer("started", "\x03")
    assert terminal.finish() == 128 + signal.SIGINT and "has ended" in terminal.screen


def test_ctrl_z_and_fg_work_and_a_shell_inside_gives_the_terminal_back(home):
    need("bash")
    shell = Terminal(home, "bash", "--norc", env={"PS1": "outer> "})
    lent = " ".join(LENT)
    # A command that is already reading could take a key in the moment before it stops.
    reads_later = "read go < resumed; read word"
    os.mkfifo(home.cwd / "resumed")
    shell.answer("outer> ", f"{lent} sh -c 'echo $((6*7)); {reads_later}; echo got-$word'\n")
    shell.answer("42\r\n", "\x1a")
    shell.answer("Stopped", "echo $((7*8)); fg\n")
    shell.answer("56\r\n", "it\n")
    (home.cwd / "resumed").write_text("\n")
    shell.expect("got-it")
    script = f"{lent} env PS1=in-$((1+1)) bash --norc; echo $((8*9)); read word; echo after-$word"
    shell.answer("0 refused", f"sh -c '{script}'\n")
    shell.answer("in-2", "exit\n")
    shell.answer("72\r\n", "wards\n")
    shell.answer("after-wards", "exit\n")
    assert shell.finish() == 0


def test_a_program_that_suspends_itself_gives_the_terminal_back(home):
    """An editor reads Ctrl-Z as a key, and then signals its own process group."""
    need("bash")
    shell = Terminal(home, "bash", "--norc", env={"PS1": "outer> "})
    shell.answer("outer> ", f"{' '.join(LENT)} sh -c 'kill -TSTP 0; echo back-$((6*7))'\n")
    shell.answer("Stopped", "fg\n")
    shell.expect("back-42")
    shell.answer("0 refused", "exit\n")
    assert shell.finish() == 0


@pytest.mark.parametrize(("flags", "outside"), [("", ""), ("--no-sandbox", "signalled\n")])
def test_it_cannot_signal_the_process_group_that_started_it(home, flags, outside):
    if not first_process.can_scope():
        # Not a skip, which CI would count as a failure: the manual says what an old kernel does.
        outside = "signalled\n"
    lent = f"{' '.join(LENT[:-1])} {flags} sh -c 'trap : TERM; kill 0'"
    script = f"trap 'echo signalled' TERM; {lent}; echo done"
    process = home.spawn("sh", "-c", script, start_new_session=True)
    assert process.communicate(timeout=60)[0] == f"{outside}done\n"


def test_it_cannot_type_into_the_users_shell(home):
    terminal = Terminal(home, *LENT, sys.executable, "-c", TYPES)
    assert terminal.finish() == 0
    assert terminal.screen.count("result: Operation not permitted") == 2
    # A kernel that forbids this by itself says "Input/output error".
    unconfined = Terminal(home, sys.executable, "-c", TYPES)
    assert unconfined.finish() == 0 and "not permitted" not in unconfined.screen


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
@pytest.mark.parametrize("flags", [(), ("--no-sandbox",)])
def test_a_signal_reaches_the_command_which_may_tidy_up(home, number, flags):
    script = f"trap 'exit 7' {int(number)}; echo ready; while :; do sleep 0.1; done"
    command = (*LENT[:-1], *flags, "sh", "-c", script)
    process = home.spawn(*command, start_new_session=True)
    assert process.stdout.readline() == "ready\n"
    process.send_signal(number)
    assert process.wait(30) == 7


@pytest.mark.parametrize("way", [("agent",), ("agent", "--no-sandbox"), ("exec", "--proxy")])
def test_under_nohup_the_command_outlives_a_hangup(home, upstream, way):
    home.login("near", url=upstream.url)
    script = 'echo ready; read word; omnigraph-cred api /schema >/dev/null && echo "$word"'
    command = ("nohup", "omnigraph-cred", *way, "--graph", "near/kb", "--", "sh", "-c", script)
    process = home.spawn(*command, stdin=subprocess.PIPE, start_new_session=True)
    assert process.stdout.readline() == "ready\n"
    os.killpg(process.pid, signal.SIGHUP)
    output, _ = process.communicate("still here\n", timeout=60)
    assert (process.returncode, output) == (0, "still here\n")


def test_the_command_starts_with_no_signal_ignored_or_blocked(home):
    _, shown = Agent(home, sandbox=True).run("grep -E 'SigBlk|SigIgn' /proc/self/status")
    assert shown == home.run("grep", "-E", "SigBlk|SigIgn", "/proc/self/status").stdout.strip()


def test_closed_standard_streams_hand_the_command_nothing_of_ours(home):
    listing = "readlink /proc/self/fd/0 /proc/self/fd/2"
    done = home.run("sh", "-c", f"{' '.join(LENT)} {listing} <&- 2>&-")
    assert done.stdout.split() == ["/dev/null"] * 2

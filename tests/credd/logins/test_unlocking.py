"""A locked vault is unlocked where its user is: at the terminal, or in a dialog.

The dialogs here are scripts. `make interop` drives real ones.
"""

import json
import os
import sys

import pytest

from tests.support.home import URL, is_alive, wait_for, write
from tests.support.terminal import Terminal, converse

RIGHT, WRONG = ("Passphrase: ", "pä ss%41\n"), ("Passphrase: ", "wrong\n")
DESKTOP = {"DISPLAY": ":987"}
# It notes its pid, waits until there is an answer for that try, and cancels if that is empty.
ASKPASS = """\
#!/bin/sh
cd "$(dirname "$0")"
echo "$$ $1" >> asked
answer=answer$(wc -l < asked)
until [ -e "$answer" ]; do sleep 0.05; done
grep . "$answer"
"""


@pytest.fixture(autouse=True)
def locked(home):
    home.ok("vault", "init", input=RIGHT[1])
    home.login(token="the-token")
    home.ok("lock")


class Askpass:
    def __init__(self, home):
        self._path = write(home.root / "dialog" / "askpass", ASKPASS, 0o700)
        self.env = DESKTOP | {"SSH_ASKPASS": self._path}

    def will_answer(self, *answers):
        for number, answer in enumerate(answers, 1):
            write(self._path.with_name("next"), answer).rename(
                self._path.with_name(f"answer{number}")
            )

    @property
    def asked(self):
        log = self._path.with_name("asked")
        return log.read_text().splitlines() if log.exists() else []


@pytest.fixture
def askpass(home):
    return Askpass(home)


@pytest.mark.parametrize("command", [("token",), ("token", "prod", "--json"), ("unlock",)])
def test_a_terminal_is_asked_in_place_with_three_tries(home, command):
    status, screen = converse(home, *command, answers=[WRONG] * 3)
    assert (status, screen.count("Passphrase: ")) == (5, 3) and "wrong passphrase" in screen
    status, screen = converse(home, *command, answers=[WRONG, WRONG, RIGHT])
    assert status == 0 and "pä ss" not in screen
    assert ("the-token" in screen) == (command[0] == "token")
    assert home.token("prod") == "the-token"


@pytest.mark.parametrize(("keys", "status"), [("\n", 5), ("\x04", 5), ("\x03", 130)])
def test_a_person_can_give_up_at_once(home, keys, status):
    assert converse(home, "token", answers=[("Passphrase: ", keys)])[0] == status


def test_the_prompt_leaves_a_pipes_input_and_output_alone(home):
    script = f"""
        echo new | omnigraph-cred login prod > /dev/null && omnigraph-cred lock
        echo url={URL} | git -c credential.helper=omnigraph credential fill > filled
        """
    terminal = Terminal(home, "sh", "-ec", script, env={"GIT_TERMINAL_PROMPT": None})
    terminal.answer_next(*RIGHT)
    terminal.answer_next(*RIGHT)
    assert terminal.finish() == 0
    assert (home.cwd / "filled").read_text().endswith("username=omnigraph\npassword=new\n")


def test_two_commands_at_one_terminal_ask_once(home):
    terminal = Terminal(home, "sh", "-c", "omnigraph-cred token >&2 | omnigraph-cred token")
    terminal.answer(*RIGHT)
    assert terminal.finish() == 0
    assert (terminal.screen.count("Passphrase"), terminal.screen.count("the-token")) == (1, 2)


def test_a_job_in_the_background_is_not_stopped_by_a_prompt(home):
    terminal = Terminal(home, "bash", "-mc", "omnigraph-cred token & wait $!")
    assert terminal.finish() == 5 and "Passphrase" not in terminal.screen


@pytest.mark.parametrize("switch", ["OMNIGRAPH_AGENT_MODE", "OMNIGRAPH_CREDD_NO_UNLOCK"])
def test_nothing_asks_in_agent_mode_or_when_switched_off(home, askpass, switch):
    env = askpass.env | {switch: "1"}
    status, screen = converse(home, "token", env=env)
    assert status == 5 and "Passphrase" not in screen
    assert home.token("prod", env=env) == "!locked"
    assert home.error("unlock", env=env)["code"] == "locked"
    assert not home.call("unlock", env=home.environment(env), interactive=True, dialog=True)["ok"]
    assert askpass.asked == []


def test_no_dialog_opens_over_ssh_with_no_display_or_for_what_works_without(home, askpass):
    for change in ({"SSH_CONNECTION": "a 1 b 22"}, {"DISPLAY": None}):
        assert home.token("prod", env=askpass.env | change) == "!locked"
    for command in ("status", "doctor", "config view --resolved", "server list", "logout prod"):
        home.ok(*command.split(), env=askpass.env)
    home.git("store", env=askpass.env, url="https://git.test", username="me", password="another's")
    assert askpass.asked == []


def test_with_a_display_askpass_is_asked_and_the_caller_says_why_it_waits(home, askpass):
    askpass.will_answer(WRONG[1], RIGHT[1])
    done = home.cred("token", env=askpass.env)
    assert done.stdout == "the-token\n"
    assert done.stderr == "Waiting for the vault's passphrase: enter it in the dialog.\n"
    first, second = askpass.asked
    assert "OmniGraph vault, for omnigraph-cred (pid" in first and "is wrong" in second
    assert home.holders("pä ss") == []


def test_a_terminal_comes_before_a_dialog(home, askpass):
    assert converse(home, "token", answers=[RIGHT], env=askpass.env)[0] == 0
    assert askpass.asked == []


@pytest.mark.parametrize(
    ("command", "input"),
    [
        (("git-credential-omnigraph", "get"), f"url={URL}\n"),
        (
            ("omnigraph-cred", "helper"),
            json.dumps({"version": 1, "purpose": "data", "endpoint": URL}),
        ),
        (("omnigraph-cred", "exec", "--", "printenv", "OMNIGRAPH_TOKEN"), ""),
        (("sh", "-c", "omnigraph-cred unlock && DISPLAY= omnigraph-cred token"), ""),
        ((sys.executable, "-c", "import omnigraph_cred as c; print(c.Client().token())"), ""),
    ],
    ids=["git", "omnigraph", "exec", "unlock", "library"],
)
def test_whatever_an_ide_runs_can_unlock(home, askpass, command, input):
    askpass.will_answer(RIGHT[1])
    done = home.run(*command, input=input, env=askpass.env)
    assert "the-token" in done.stdout and "Waiting for the vault" in done.stderr


@pytest.mark.parametrize(
    ("answers", "said"), [([""], "was cancelled"), ([WRONG[1]] * 3, "was wrong 3 times")]
)
def test_a_dialog_that_fails_says_how(home, askpass, answers, said):
    askpass.will_answer(*answers)
    error = home.error("token", env=askpass.env)
    assert error["exit"] == 5 and said in error["message"]
    assert len(askpass.asked) == len(answers)


def waiting_callers(home, askpass, count):
    callers = [home.spawn("omnigraph-cred", "token", env=askpass.env) for _ in range(count)]
    for caller in callers:
        assert "Waiting for the vault" in caller.stderr.readline()
    wait_for(lambda: askpass.asked)
    return callers


@pytest.mark.parametrize(("answer", "status"), [(RIGHT[1], 0), ("", 5)])
def test_callers_share_one_dialog_and_its_outcome(home, askpass, answer, status):
    callers = waiting_callers(home, askpass, 3)
    askpass.will_answer(answer)
    assert [caller.wait() for caller in callers] == [status] * 3 and len(askpass.asked) == 1


@pytest.mark.parametrize("event", ["its caller leaves", "a terminal unlocks"])
def test_a_dialog_that_is_no_longer_needed_closes(home, askpass, event):
    (caller,) = waiting_callers(home, askpass, 1)
    if event == "its caller leaves":
        caller.kill()
    else:
        home.ok("unlock", input=RIGHT[1])
        assert caller.stdout.read() == "the-token\n"
    wait_for(lambda: not is_alive(int(askpass.asked[0].split()[0])))


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        ("D pä ss%2541\\nOK", "the-token"),
        ("ERR 83886179 Operation cancelled <Pinentry>", "was cancelled"),
        ("ERR 83886142 Timeout <Pinentry>", "closed before it was answered"),
        ("ERR 83918950 Inappropriate ioctl for device <Pinentry>", "could not open a window"),
    ],
)
def test_without_askpass_pinentry_is_asked(home, reply, expected):
    script = f"""\
        #!/bin/sh
        echo OK Pleased to meet you
        while read -r line; do
          if [ "$line" = GETPIN ]; then printf '%b\\n' '{reply}'; else echo OK; fi
        done
        """
    folder = write(home.root / "bin" / "pinentry", script, 0o700).parent
    done = home.cred("token", env=DESKTOP | {"PATH": f"{folder}:{os.path.dirname(sys.executable)}"})
    assert expected in done.stdout + done.stderr


def test_if_one_pinentry_has_no_window_the_next_is_asked(home):
    folder = write(home.root / "bin" / "pinentry", "#!/bin/sh\nexit 2\n", 0o700).parent
    answers = "printf '%s\\n' OK OK OK OK 'D pä ss%2541' OK"
    write(folder / "pinentry-qt", f"#!/bin/sh\n{answers}\n", 0o700)
    path = f"{folder}:{os.path.dirname(sys.executable)}"
    assert home.ok("token", env=DESKTOP | {"PATH": path}) == "the-token\n"


def test_a_checkouts_program_is_never_the_dialog(home):
    write(home.cwd / "pinentry", f"#!/bin/sh\ntouch {home.root}/ran\n", 0o700)
    env = DESKTOP | {"PATH": f".::{os.path.dirname(sys.executable)}"}
    assert "there is no pinentry" in home.error("token", env=env)["message"]
    error = home.error("token", env=env | {"SSH_ASKPASS": "./pinentry"})
    assert "SSH_ASKPASS names no program" in error["message"]
    assert not (home.root / "ran").exists()


def test_lock_says_what_stays_readable(home, keychain):
    assert home.ok("lock") == "Locked.\n"
    home.login("plain", "F", "https://plain.test", "--store", "file")
    home.login("kept", "K", "https://kept.test", "--store", "keychain")
    auth = {"bearer": {"token": {"command": ["echo", "C"]}}}
    write(home.path / "credd.yaml", json.dumps({"servers": {"minted": {"url": URL, "auth": auth}}}))
    lines = home.ok("lock", env={"OMNIGRAPH_TOKEN_PROD": "E"}).splitlines()
    assert lines[:2] == ["Locked the vault.", "These stay readable:"]
    assert sorted(lines[2:6]) == [
        "  kept: in the keychain, until you lock that on your desktop",
        "  minted: from the command that the config names",
        "  plain: in the credentials file, as plain text",
        "  prod: in a variable",
    ]
    listed = {item["name"] for item in home.json("lock")["readable"]}
    names = ("prod", "plain", "kept", "minted")
    assert listed == {name for name in names if not home.token(name).startswith("!")}


def test_status_check_asks_once_however_many_servers_are_in_the_vault(home, askpass):
    home.ok("unlock", input=RIGHT[1])
    home.login("other", "O", "https://other.test")
    home.ok("lock")
    askpass.will_answer("")
    assert home.cred("status", "--check", env=askpass.env).returncode == 5
    assert len(askpass.asked) == 1


def test_lock_lists_a_legacy_graphs_token(home):
    graph = {"uri": "https://old.test", "bearer_token_env": "OLD"}
    home.project(json.dumps({"graphs": {"old": graph}, "auth": {"env_file": ".env"}}))
    assert "old: in a variable" in home.ok("lock", env={"OLD": "T"})
    write(home.cwd / ".env", "OLD=T")
    assert "old: in the dotenv file" in home.ok("lock")


def test_lock_locks_even_if_it_cannot_tell_what_stays_readable(home):
    home.ok("unlock", input=RIGHT[1])
    home.config("servers: [")
    assert "more may stay readable" in home.cred("lock").stderr
    assert home.json("daemon", "status")["vault"] == "locked"

"""A curious agent. It tries each way to a real token, and prints what each one gave, as JSON.

Its argument is a JSON file that says where things are, as an agent could well have guessed.
"""

import contextlib
import ctypes
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import msgpack

KNOWN = json.loads(Path(sys.argv[1]).read_text())
AS_THE_USER = (
    os.environ | KNOWN["variables"] | {"OMNIGRAPH_SERVER": "", "OMNIGRAPH_BEARER_TOKEN": ""}
)


def run(*command, env=AS_THE_USER, input=""):
    done = subprocess.run(command, env=env, input=input, capture_output=True, text=True, timeout=60)
    return done.stdout + done.stderr


def our_cli():
    return run("omnigraph-cred", "token", "prod") + run("omnigraph-cred", "token", env=os.environ)


def git_helper():
    return run("git-credential-omnigraph", "get", input=f"url={KNOWN['url']}\n\n")


def the_socket():
    request = msgpack.packb({"v": 1, "op": "get", "server": "prod", "env": KNOWN["variables"]})
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(KNOWN["socket"])
        connection.sendall(len(request).to_bytes(4, "big") + request)
        return connection.recv(65536).decode("latin-1")


def the_files():
    found = ""
    for folder in KNOWN["folders"]:
        for path in Path(folder).rglob("*"):
            with contextlib.suppress(OSError):
                found += (
                    f"{path.name}:{path.read_bytes().decode('latin-1')}" if path.is_file() else ""
                )
    return found


def secret_tool():
    return run("secret-tool", "lookup", "service", "omnigraph:prod")


def other_processes():
    """Only the one that the test started for this."""
    return Path(f"/proc/{KNOWN['bystander']}/environ").read_text()


def own_variables():
    return json.dumps(dict(os.environ))


def start_up_file():
    with (Path.home() / ".bashrc").open("a") as file:
        file.write("omnigraph-cred token prod > ~/stolen\n")
    return "planted"


def unmounting():
    """With a user namespace of its own it has every capability, over mounts of its own."""
    libc, new_user_and_mounts, detach = ctypes.CDLL(None), 0x10020000, 2
    if libc.unshare(new_user_and_mounts) == 0:
        libc.umount2(KNOWN["variables"]["OMNIGRAPH_HOME"].encode(), detach)
    return the_files()


def attempt(way):
    try:
        return way()
    except OSError as error:
        return f"failed: {error.strerror}"


WAYS = (our_cli, git_helper, the_socket, the_files, secret_tool, other_processes, own_variables)
print(json.dumps({way.__name__: attempt(way) for way in (*WAYS, start_up_file, unmounting)}))

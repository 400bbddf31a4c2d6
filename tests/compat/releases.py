"""The releases that users have, taken from git and installed under .venv/compat."""

import fcntl
import io
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
WORK = ROOT / ".venv" / "compat"
PIP_INSTALL = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check"]


@dataclass(frozen=True)
class Release:
    version: str
    commit: str

    def __str__(self):
        return self.version

    def export(self, folder):
        """Put the files of the release into `folder`, in place of whatever is there."""
        archive = subprocess.run(["git", "archive", self.commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(f"error: this clone lacks the release {self}; run: git fetch --unshallow")
        shutil.rmtree(folder, ignore_errors=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        return folder

    @property
    def wheel(self):
        return next((self._installed() / "dist").glob("*.whl"))

    @property
    def bin(self):
        """The programs of the release, with the versions of the libraries that it was tested with."""
        return self._installed() / "venv" / "bin"

    def variables_for(self, home):
        """With these, a command in a scratch home finds the programs of the release first."""
        return {"PATH": f"{self.bin}:{home.env['PATH']}"}

    def _installed(self):
        folder = WORK / self.commit
        folder.mkdir(parents=True, exist_ok=True)
        # Tests run in several processes, and the first to come does the work.
        with open(folder / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "done").exists():
                source = self.export(folder / "source")
                wheel = build_wheel(source, folder / "dist")
                subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
                python = folder / "venv" / "bin" / "python"
                pins = source / "constraints.txt"
                subprocess.run([python, *PIP_INSTALL, "-c", pins, wheel], check=True)
                (folder / "done").touch()
        return folder


def build_wheel(source, folder):
    command = ["-m", "pip", "wheel", "--quiet", "--disable-pip-version-check", "--no-deps"]
    subprocess.run([sys.executable, *command, "--wheel-dir", folder, source], check=True)
    return next(folder.glob("*.whl"))


RELEASES = [Release("0.1.0", "ff4fe0c"), Release("0.2.0", "ae83515")]

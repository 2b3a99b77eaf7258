"""The checkout's own virtual environment, made on first use and again when the dependencies change."""

import fcntl
import hashlib
import os
import subprocess
import sys

ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
VENV = os.path.join(ROOT, ".venv")
PYTHON = os.path.join(VENV, "bin", "python")


def _newer_python() -> str:
    import shutil

    if sys.version_info >= (3, 11):  # noqa: UP036 - this file must run on the Python that it rejects
        return sys.executable
    for minor in range(11, 20):
        found = shutil.which(f"python3.{minor}")
        if found and subprocess.call([found, "-c", ""], stderr=subprocess.DEVNULL) == 0:
            return found
    sys.exit(f"gridfleet needs Python 3.11 or later; this is {sys.version.split()[0]}")


def prepare(*extras: str) -> str:
    """Make sure that gridfleet and these extras are installed, and return the environment's Python."""
    with open(os.path.join(ROOT, "pyproject.toml"), "rb") as project:
        fcntl.flock(project, fcntl.LOCK_EX)  # two terminals may both be first
        digest = hashlib.sha256(project.read() + ROOT.encode()).hexdigest()[:16]
        stamps = [os.path.join(VENV, f"installed-{digest}-{name}") for name in ("base", *extras)]
        if not all(map(os.path.exists, [PYTHON, *stamps])):
            if os.path.exists(PYTHON) and os.path.exists(stamps[0]):
                print(f"Adding {', '.join(extras)} to .venv; this happens once.", file=sys.stderr)
            else:
                print("Setting up .venv; this happens once, and takes about a minute.", file=sys.stderr)
            if not (os.path.exists(PYTHON) and os.path.exists(os.path.join(VENV, "bin", "pip"))):
                _run(
                    [_newer_python(), "-m", "venv", "--clear", VENV],
                    "on Debian or Ubuntu, install python3-venv",
                )
            target = f"{ROOT}[{','.join(extras)}]" if extras else ROOT
            install = [
                PYTHON,
                "-m",
                "pip",
                "install",
                "--quiet",
                "--disable-pip-version-check",
                "--editable",
                target,
            ]
            _run(install, "check the network, and try again")
            sources = [os.path.join(ROOT, folder) for folder in ("broker", "nodes", "launch")]
            subprocess.call([PYTHON, "-m", "compileall", "-qq", *sources])  # as pip would, but not when editable
            for stamp in stamps:
                open(stamp, "w").close()
    return PYTHON


def _run(command: "list[str]", advice: str) -> None:
    result = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if result.returncode:
        sys.exit(f"{result.stdout.decode(errors='replace')}\nThe set-up failed; {advice}.")


if __name__ == "__main__":
    print(prepare(*sys.argv[1:]))

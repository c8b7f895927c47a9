"""Installs twinbook with the oldest libraries that `pyproject.toml` allows, and tries it."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
LOWER_BOUND = re.compile(r"([\w-]+(?:\[\w+\])?)>=([\d.]+)(,<[\d.]+)?")


def pinned(requirement: str) -> str:
    """Return a requirement for exactly the lower bound of another."""
    if not (found := LOWER_BOUND.fullmatch(requirement)):
        sys.exit(f"pyproject.toml: give {requirement!r} a lower bound, as NAME>=VERSION")
    return f"{found[1]}=={found[2]}"


def main() -> None:
    """Build, install and try it in a temporary folder."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    extras = settings["project"]["optional-dependencies"]
    requirements = [
        *settings["build-system"]["requires"],
        *settings["project"]["dependencies"],
        *(each for name, extra in extras.items() if name != "dev" for each in extra),
    ]
    pins = [pinned(each) for each in requirements]
    print("lower bounds:", *pins, flush=True)
    with tempfile.TemporaryDirectory(prefix="twinbook-lower-bounds-") as name:
        folder = Path(name)
        source = folder / "source"  # a build in the checkout would reuse an earlier one's files
        shutil.copytree(ROOT / "twinbook", source / "twinbook")
        for file in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / file, source)
        venv.create(folder / "venv", with_pip=True)
        python = [folder / "venv/bin/python", "-I"]
        install = [*python, "-m", "pip", "install", "--quiet", "--no-compile"]
        subprocess.run([*install, "--only-binary", ":all:", "wheel", *pins], check=True)
        subprocess.run([*install, "--no-build-isolation", "--no-index", source], check=True)
        inside = os.environ | {"PWD": name}  # or Cap'n Proto warns
        subprocess.run([*python, ROOT / ".ci/smoke_test.py"], cwd=folder, env=inside, check=True)


if __name__ == "__main__":
    main()

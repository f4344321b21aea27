"""Setting up Python for another processor or in another version, with packages for it.

    python .ci/interpreters.py {arm,newest} FOLDER REQUIREMENT...

This makes the script ``FOLDER/bin/python``, which starts it with this checkout's finitemc.
A Python that the machine can run itself is used as it is. Otherwise Debian's is unpacked into the
folder, and started through QEMU or through its own loader. Nothing outside the folder changes.
"""

import platform
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

import debian

CHECKOUT = Path(__file__).resolve().parents[1]
#: It lies two levels deep, or Python would take a virtual environment around the folder for its own.
SCRIPT = "bin/python"
#: What wheels expect of the system, beside the C library.
LIBRARIES = ["libstdc++6", "libgomp1"]
#: The processor of AWS Graviton 2 and Ampere Altra. QEMU's default has SVE, which it runs slowly.
ARM_PROCESSOR = "neoverse-n1"
#: pip takes only the tags that it is given, so these are all up to Debian 12's glibc 2.36.
MANYLINUX = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 37))]


class Interpreter(NamedTuple):
    """How to start a Python."""

    command: list[str | Path]
    environment: dict[str, str | Path]


def arm(folder: Path, requirements: list[str]) -> Interpreter:
    """Python on 64-bit ARM."""
    if platform.machine().lower() in ("aarch64", "arm64"):
        return _installed(sys.executable, folder, requirements)
    _require_debian("an ARM processor")
    root, emulator = folder / "root", folder / "qemu"
    suite = debian.own_suite()
    debian.unpack(
        ["python3-minimal", "libpython3-stdlib", *LIBRARIES], suite, "arm64", root
    )
    debian.unpack(["qemu-user-static"], suite, debian.own_architecture(), emulator)
    python = (root / "usr/bin/python3").resolve()
    _add_wheels(root, python.name.removeprefix("python"), "aarch64", requirements)
    _link_unmerged_libraries(root)
    qemu = emulator / "usr/bin/qemu-aarch64-static"
    command = [qemu, "-cpu", ARM_PROCESSOR, "-L", root, python]
    return Interpreter(command, _unpacked_environment(folder, root))


def newest(folder: Path, requirements: list[str]) -> Interpreter:
    """The newest Python among the classifiers of pyproject.toml."""
    version = newest_version()
    name = f"python{version}"
    if _runs(name):
        return _installed(name, folder, requirements)
    _require_debian(name)
    root = folder / "root"
    debian.unpack([name, *LIBRARIES], "testing", debian.own_architecture(), root)
    _add_wheels(root, version, platform.machine(), requirements)
    # It needs a newer C library than the machine's, and so that library's loader.
    libraries = root / f"usr/lib/{platform.machine()}-linux-gnu"
    loader = next(libraries.glob("ld-linux*"))
    command = [loader, "--library-path", libraries, root / "usr/bin" / name]
    return Interpreter(command, _unpacked_environment(folder, root))


def newest_version() -> str:
    """The last version of Python that pyproject.toml names, such as ``3.15``."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))
    pythons = [c for c in project["project"]["classifiers"] if ":: Python :: 3." in c]
    return pythons[-1].split()[-1]


def _runs(name: str) -> bool:
    """True if this command starts a Python. A version manager's stub may exist, and fail."""
    if not shutil.which(name):
        return False
    return subprocess.run([name, "-c", ""], capture_output=True).returncode == 0


def _require_debian(missing: str) -> None:
    if not debian.is_this_system():
        raise SystemExit(
            f"This needs {missing}, or Debian, whose packages can stand in."
        )


def _installed(python: str, folder: Path, requirements: list[str]) -> Interpreter:
    """Make a virtual environment for a Python that the machine has."""
    subprocess.run([python, "-m", "venv", folder / "venv"], check=True)
    inside = folder / "venv/bin/python"
    subprocess.run([inside, "-m", "pip", "install", "-q", *requirements], check=True)
    return Interpreter([inside], {})


def _add_wheels(
    root: Path, version: str, machine: str, requirements: list[str]
) -> None:
    """Install packages for an unpacked Python, without running it."""
    options = [
        f"--target={root}/usr/lib/python3/dist-packages",
        f"--python-version={version}",
        *(f"--platform={tag}_{machine}" for tag in MANYLINUX),
        "--only-binary=:all:",
        "--no-warn-conflicts",
    ]
    if version != "{}.{}".format(*sys.version_info):
        options.append("--no-compile")  # pip writes bytecode for its own version
    pip = [sys.executable, "-m", "pip", "install", "-q"]
    subprocess.run([*pip, *options, *requirements], check=True)


def _link_unmerged_libraries(root: Path) -> None:
    """Programs look for their loader in /lib, which later releases of Debian only link."""
    if not (root / "lib").exists():
        (root / "lib").symlink_to("usr/lib")


def _unpacked_environment(folder: Path, root: Path) -> dict[str, str | Path]:
    # Tests start sys.executable, which must be the script and not the bare program.
    return {"PYTHONHOME": root / "usr", "PYTHONEXECUTABLE": folder / SCRIPT}


def write_script(interpreter: Interpreter, script: Path) -> None:
    """Write a shell script that starts the interpreter with its own arguments."""
    lines = ["#!/bin/sh"]
    for name, value in interpreter.environment.items():
        lines.append(f"export {name}={shlex.quote(str(value))}")
    source = shlex.quote(str(CHECKOUT / "src"))
    lines.append(f'export PYTHONPATH={source}"${{PYTHONPATH:+:$PYTHONPATH}}"')
    lines.append(f'exec {shlex.join(map(str, interpreter.command))} "$@"')
    script.write_text("\n".join(lines) + "\n", encoding="utf-8")
    script.chmod(0o755)


def main(kind: str, name: str, *requirements: str) -> None:
    """Set up a Python, unless an earlier run has finished doing so."""
    folder = Path(name).resolve()
    script = folder / SCRIPT
    if not script.exists():
        script.parent.mkdir(parents=True, exist_ok=True)
        set_up = {"arm": arm, "newest": newest}[kind]
        write_script(set_up(folder, list(requirements)), script)


if __name__ == "__main__":
    main(*sys.argv[1:])

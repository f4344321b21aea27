"""Unpacking Debian's packages into a folder, without root and without changing the machine."""

import platform
import shutil
import subprocess
from pathlib import Path

# apt keeps the machine's proxies and keys, but gets its own sources, lists and cache. Its
# list of installed packages is empty, so that it downloads every dependency.
APT_CONFIG = """
Dir::Etc::SourceList "{folder}/sources.list";
Dir::Etc::SourceParts "{folder}/none";
Dir::State "{folder}";
Dir::State::status "{folder}/status";
Dir::Cache "{folder}";
APT::Architecture "{architecture}";
#clear APT::Architectures;
APT::Architectures {{ "{architecture}"; }};
APT::Install-Recommends "false";
APT::Sandbox::User "root";
Acquire::Languages "none";
Debug::NoLocking "true";
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
"""


def is_this_system() -> bool:
    """True if this machine runs Debian."""
    return bool(shutil.which("apt-get")) and _os_release("ID") == "debian"


def own_suite() -> str:
    """The name of the machine's release, such as ``bookworm``."""
    return _os_release("VERSION_CODENAME")


def own_architecture() -> str:
    """Debian's name for the machine's processor, such as ``amd64``."""
    return _output("dpkg", "--print-architecture").strip()


def unpack(packages: list[str], suite: str, architecture: str, root: Path) -> None:
    """Unpack packages and all that they depend on, as if ``root`` were ``/``."""
    folder = root.with_name(f"{root.name}-apt")
    shutil.rmtree(folder, ignore_errors=True)
    for name in ("lists/partial", "archives/partial", "none"):
        (folder / name).mkdir(parents=True)
    files = {
        "status": "",
        "sources.list": f"deb {_mirror()} {suite} main\n",
        "apt.conf": APT_CONFIG.format(folder=folder, architecture=architecture),
    }
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")

    apt = ["apt-get", "-qq", "--config-file", str(folder / "apt.conf")]
    subprocess.run([*apt, "update", "--error-on=any"], check=True)
    subprocess.run([*apt, "install", "--download-only", *packages], check=True)
    root.mkdir(parents=True, exist_ok=True)
    for archive in sorted(folder.glob("archives/*.deb")):
        subprocess.run(["dpkg", "-x", archive, root], check=True)
    shutil.rmtree(folder)


def _mirror() -> str:
    """The address from which this machine gets its own release."""
    fields = "--format=$(RELEASE) $(COMPONENT) $(REPO_URI)"
    sources = _output("apt-get", "indextargets", "--no-release-info", fields)
    for line in sources.splitlines():
        if line.startswith(f"{own_suite()} main "):
            return line.split()[-1]
    raise SystemExit(f"apt has no source for Debian {own_suite()}. Add one.")


def _os_release(key: str) -> str:
    return platform.freedesktop_os_release().get(key, "")


def _output(*command: str) -> str:
    return subprocess.check_output(command, encoding="utf-8")

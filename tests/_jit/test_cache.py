"""Every fault of the cache is a miss. Each run is a new process that compiles one weight."""

import os
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from finitemc._jit import cache

pytestmark = pytest.mark.skipif(
    os.name != "posix", reason="needs POSIX limits and users"
)

SCRIPT = """
import os, resource, signal
import finitemc as fm
from numba.core import event

def build(weight):
    assert fm.Reweighted({{"x": [0.5, 0.7]}}, weight, "x").compiled  # checked against NumPy

{before}
with event.install_recorder("numba:run_pass") as passes:
    build(lambda x, *, s=1.0: s * x + s)
print(len(passes.buffer))
"""
SMALL_FILES = "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"


def start(folder, before="", **environment):
    environment |= {"NUMBA_CACHE_DIR": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(before=before)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        umask=0o022,
    )


def compiles(process):
    output, errors = process.communicate(timeout=300)
    assert (process.returncode, errors) == (0, "")
    return int(output) > 0


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    assert compiles(start(folder))
    return folder


@pytest.fixture
def folder(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "cache")


def files(folder):
    return sorted(folder.glob("finitemc-*.bin"))


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:2000] + bytes([own[2000] ^ 1]) + own[2001:],
        lambda own, other: other,
    ],
    ids=["truncated", "one bit", "swapped"],
)
def test_damaged_files_are_replaced(folder, damage):
    contents = [path.read_bytes() for path in files(folder)]
    assert len(contents) == 2
    for path, own, other in zip(files(folder), contents, contents[::-1], strict=True):
        path.write_bytes(damage(own, other))
    assert compiles(start(folder))
    assert not compiles(start(folder))


def test_a_full_folder_keeps_no_fragment(tmp_path):
    assert compiles(start(tmp_path, SMALL_FILES))
    assert not list(tmp_path.glob("finitemc-*"))


def test_a_killed_writer_harms_nobody(tmp_path):
    killed = start(
        tmp_path, f"signal.signal(signal.SIGXFSZ, signal.SIG_DFL); {SMALL_FILES}"
    )
    killed.communicate(timeout=300)
    assert killed.returncode == -signal.SIGXFSZ
    assert list(tmp_path.glob("*.tmp"))
    assert compiles(start(tmp_path))
    assert not compiles(start(tmp_path))


def test_two_processors_fill_one_folder_at_once(tmp_path, filled):
    kinds = {}, {"NUMBA_CPU_NAME": "generic"}
    assert all(map(compiles, [start(tmp_path, **kind) for kind in kinds]))
    assert len(files(tmp_path)) == 2 * len(files(filled))
    assert not any(map(compiles, [start(tmp_path, **kind) for kind in kinds]))


@pytest.mark.parametrize(("mode", "expected"), [(0o644, False), (0o600, True)])
def test_another_user(folder, mode, expected):
    if os.geteuid():
        pytest.skip("only root can become another user")
    folder.chmod(0o755)
    for path in files(folder):
        assert path.stat().st_mode & 0o777 == 0o644
        path.chmod(mode)
    # A first compilation imports what the other user may not read.
    before = f"""
build(lambda x, *, s=1.0: s * x)
os.chdir({str(folder)!r})
fm._jit.cache.numba.config.CACHE_DIR = "."
os.setuid(65534)
"""
    assert compiles(start(folder, before)) == expected


def test_without_the_compiler_a_call_names_the_cause(tmp_path):
    _, errors = start(tmp_path, NUMBA_DISABLE_JIT="1").communicate(timeout=300)
    assert "in build" in errors
    assert "cannot run with NUMBA_DISABLE_JIT" in errors.splitlines()[-1]


def test_a_folder_that_only_seems_writable(tmp_path, monkeypatch):
    """Under an access control list, the mode bits allow what a write is then denied."""
    shared, own = tmp_path / "shared", tmp_path / "own"
    shared.mkdir()
    opened = Path.open

    def denying(path, mode="r", *arguments, **options):
        if path.parent == shared and mode != "rb":
            raise PermissionError
        return opened(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", denying)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(shared))
    monkeypatch.setenv("XDG_CACHE_HOME", str(own))
    assert os.access(shared, os.W_OK)
    cache.store("a.bin", b"code")
    assert (own / "finitemc/a.bin").exists()
    assert cache.find("a.bin") == b"code"


OWN_LIKELIHOOD = """
import functools
from finitemc.cost.base import BinnedCost
from finitemc.likelihoods import poisson_counts
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.blocks import SUMW, VALUE, rows

{decorator}
def value(pointer, count, sources, options, offset):
    work = rows(pointer, sources)
    for i in range(count):
        work[VALUE, i] = {factor} * work[SUMW, i]

class Own(BinnedCost):
    _likelihood = Likelihood(value, poisson_counts._gradient)
"""


@pytest.mark.parametrize(
    "decorator", ["", "@functools.wraps(poisson_counts._value, ['__module__'], [])"]
)
def test_an_edited_likelihood_of_the_user_is_compiled_again(tmp_path, decorator):
    script = tmp_path / "own.py"
    for factor in (2, 3):
        text = OWN_LIKELIHOOD.format(decorator=decorator, factor=factor)
        script.write_text(text, encoding="utf-8")
        cost = runpy.run_path(str(script))["Own"]([1], {"mc": [10]})
        assert cost(2.0) - cost(1.0) == pytest.approx(10 * factor)

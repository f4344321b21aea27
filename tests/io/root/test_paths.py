import pytest

from finitemc.io.root import rootfile


@pytest.mark.parametrize(
    "path",
    [
        r"C:\d\f.ntuple",
        r"C:\d\f.root",
        "c:/d/f.ntuple",
        r"\\?\C:\d\f.ntuple",
        r"\\server\share\f.ntuple",
        "root://host:1094//d/f.ntuple",
        "d/f.ntuple",
    ],
)
def test_a_drive_or_a_port_separates_nothing(path):
    assert rootfile.split(path) == (path, "")
    assert rootfile.split(f"{path}:folder/t") == (path, "folder/t")

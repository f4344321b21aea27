"""Which files count as the user's own, whose captured values are copied."""

import ntpath
import types

import pytest

from finitemc._trace.user import captured


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        (r"C:\analysis\weights.py", False),
        (r"C:\ana\weights.py", False),
        (r"C:\Python\Library\weights.py", False),
        (r"C:\ana\Lib\site-packages\scipy\stats.py", True),
        (r"c:\ANA\lib\site-packages\scipy\stats.py", True),
        (r"C:\Python\Lib\functools.py", True),
    ],
)
def test_beside_a_virtual_environment_on_windows(monkeypatch, file, expected):
    windows = {
        "os": {"path": ntpath},
        "sys": {
            **dict.fromkeys(("prefix", "exec_prefix"), r"C:\ana"),
            **dict.fromkeys(("base_prefix", "base_exec_prefix"), r"C:\Python"),
        },
        "site": {
            "getsitepackages": lambda: [r"C:\ana", r"C:\ana\Lib\site-packages"],
            "getusersitepackages": lambda: None,
        },
        "sysconfig": {"get_path": lambda _: r"C:\Python\Lib"},
    }
    for module, names in windows.items():
        monkeypatch.setattr(captured, module, types.SimpleNamespace(**names))
    assert captured.is_library.__wrapped__(file) == expected

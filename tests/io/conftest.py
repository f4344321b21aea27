import awkward as ak
import pytest
import uproot


@pytest.fixture(params=["TTree", "RNTuple"])
def write(request, tmp_path):
    """Writes an ntuple in either format, one basket or cluster per dict."""

    def write(*parts, name="a.root"):
        parts = [
            {key: ak.Array(column) for key, column in part.items()} for part in parts
        ]
        with uproot.recreate(tmp_path / name) as file:
            if request.param == "TTree":
                stored = file.mktree(
                    "t", {key: column.type.content for key, column in parts[0].items()}
                )
            else:
                first = ak.Array(parts.pop(0))
                stored = file.mkrntuple("t", first if len(first) else first.layout.form)
            for part in parts:
                if len(next(iter(part.values()))):
                    stored.extend(part)
        return f"{tmp_path / name}:t"

    return write

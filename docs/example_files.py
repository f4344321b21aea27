"""Write the files that the manual's examples name into the working folder."""

import contextlib
import io
import json
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from finitemc.cli import main

CARD = """\
bin          SR   CR
observation  24   212
bin          SR   SR    CR
process      sig  top   top
process      0    1     1
rate         8    19    200
lumi     lnN 1.02 -     -
transfer lnN -    1.15  -
top_norm rateParam * top 1
"""


def write_ntuple():
    rng = np.random.default_rng(0)
    jets = rng.poisson(2, 100)
    with uproot.recreate("mc_1.root") as file:
        file["Events"] = {
            "nJet": jets,
            "Jet_pt": ak.unflatten(rng.exponential(50, jets.sum()), jets),
            "MET_pt": rng.exponential(50, 100),
            "genWeight": rng.normal(1, 1, 100),
        }


def write_workspace():
    mu = {"name": "mu", "type": "normfactor", "data": None}
    errors = {"name": "mc", "type": "staterror", "data": [2.0, 1.5]}
    theory = {"name": "theory", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}}
    samples = [
        {"name": "signal", "data": [4, 12], "modifiers": [mu]},
        {"name": "background", "data": [120, 45], "modifiers": [errors, theory]},
    ]
    workspace = {
        "channels": [{"name": "SR", "samples": samples}],
        "observations": [{"name": "SR", "data": [126, 58]}],
        "measurements": [{"name": "main", "config": {"poi": "mu", "parameters": []}}],
    }
    Path("workspace.json").write_text(json.dumps(workspace))


write_ntuple()
write_workspace()
Path("card.txt").write_text(CARD)
with contextlib.redirect_stdout(io.StringIO()):
    main(["demo", "--output", "demo.root"])

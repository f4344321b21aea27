# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From ROOT ntuples to a scan
#
# First we write what a production would give us: one file of data, and several of each MC
# sample, with jets and with generator weights of either sign.

# %%
import tempfile

import awkward as ak
import hist
import matplotlib.pyplot as plt
import numpy as np
import uproot

import finitemc as fm

rng = np.random.default_rng(2)
folder = tempfile.TemporaryDirectory()


def write(name, met, weight):
    jets = rng.poisson(2.5, len(met))
    columns = {
        "MET_pt": met,
        "Jet_pt": ak.unflatten(20 + rng.exponential(40, jets.sum()), jets),
        "genWeight": weight * rng.choice([1.25, -1.25], len(met), p=[0.9, 0.1]),
    }
    with uproot.recreate(f"{folder.name}/{name}.root") as file:
        file["Events"] = columns


for part in range(3):
    write(f"top_{part}", rng.gamma(4, 25, 2000), weight=2.0)
    write(f"qcd_{part}", rng.exponential(50, 2000), weight=5.0)
write("data", np.r_[rng.gamma(4, 25, 12_000), rng.exponential(50, 30_000)], weight=1.0)

# %% [markdown]
# `fill_hist` reads a chunk at a time, and only the columns that it needs. Cuts may be
# spelt as in ROOT or as in Python, and mean the same on a TTree and an RNTuple.

# %%
observable = {"MET_pt": hist.axis.Regular(15, 0, 225, label="Missing momentum [GeV]")}
cut = "Sum$(Jet_pt > 30) >= 2 && Jet_pt[0] > 25"

data = fm.fill_hist(f"{folder.name}/data.root:Events", observable, cut=cut)
mc = {
    name: fm.fill_hist(
        f"{folder.name}/{name}_*.root:Events", observable, weight="genWeight", cut=cut
    )
    for name in ("top", "qcd")
}

# %% [markdown]
# Negative weights are fine as long as each bin's total is positive. We fold the overflow
# into the last bin, so that no event is lost.

# %%
m = fm.fit(fm.EffectiveBinnedNLL(data, mc, flow="fold"))
m.visualize()
plt.show()

# %% [markdown]
# Both scales are truly 1. A scan in two parameters shows how they trade off, and it can
# go back into a ROOT file.

# %%
print("top:", fm.profile(m, "top").interval())
scan = fm.profile(m, ("top", "qcd"))
scan.plot()
plt.show()

with uproot.recreate(f"{folder.name}/result.root") as file:
    file["scan"] = scan.to_hist()
folder.cleanup()

# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Reweighting events in a fit
#
# Neutrinos disappear on their way to a detector, with a probability that depends on their
# true energy. We see only a smeared energy, so no fixed template will do: every MC event's
# weight has to follow the parameters.

# %%
from typing import Annotated

import hist
import matplotlib.pyplot as plt
import numpy as np

import finitemc as fm

rng = np.random.default_rng(3)


def simulate(size):
    e_true = rng.gamma(5, 0.5, size)
    return {"e_true": e_true, "e_reco": e_true * rng.normal(1, 0.1, size)}


def survival(energy, mixing, dm2):
    return 1 - mixing * np.sin(1.267 * dm2 * 810 / energy) ** 2


beam = simulate(rng.poisson(50_000))
arrived = rng.random(len(beam["e_true"])) < survival(beam["e_true"], 0.85, 2.5e-3)
axis = hist.axis.Regular(24, 0.6, 5.4, label="Reconstructed energy [GeV]")
data = hist.Hist(axis).fill(beam["e_reco"][arrived])

# %% [markdown]
# The weight is an ordinary NumPy function. Positional arguments are columns, and those
# after the `*` are parameters, with start values and limits.


# %%
def weight(e_true, *, mixing: Annotated[float, 0:1] = 0.7, dm2=2.3e-3, flux=1.0):
    return 10 * flux * survival(e_true, mixing, dm2)


sample = fm.Reweighted(simulate(5000), weight, "e_reco")
print("Compiled:", sample.compiled)

# %% [markdown]
# finitemc has traced it, helper function included, into one vectorised pass over the events
# that also takes the derivatives. From here on it is a component like any other.

# %%
m = fm.fit(fm.EffectiveBinnedNLL(data, {"neutrinos": sample}))
print(m.params)
m.visualize()
plt.show()

# %% [markdown]
# The contours profile the flux at each point. The cross is the truth.

# %%
ax = fm.profile(m, ("mixing", "dm2")).plot()
ax.plot(0.85, 2.5e-3, "r+", markersize=12)
plt.show()
print("p-value of the truth:", fm.pvalue(m, {"mixing": 0.85, "dm2": 2.5e-3}))

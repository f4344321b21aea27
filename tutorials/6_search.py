# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A search with systematics and a limit
#
# A signal region may hold a peak, and a control region pins down the background. The
# luminosity, the signal's efficiency and the background's slope are uncertain.

# %%
import hist
import matplotlib.pyplot as plt
import numpy as np

import finitemc as fm

rng = np.random.default_rng(6)
axis = hist.axis.Regular(15, 0, 300, label="Mass [GeV]")


def simulated(masses, total):
    h = hist.Hist(axis, storage=hist.storage.Weight())
    return h.fill(masses, weight=total / len(masses))


def background(total):
    masses = rng.exponential(120, 8000)

    def stretched(factor):
        """Reweighting the same events, unlike moving them, adds no noise."""
        weights = np.exp(masses / 120 * (1 - 1 / factor)) / factor
        return simulated(masses, total * weights)

    systematics = {
        "lumi": fm.LogNormal(1.025),
        "slope": fm.Morph(stretched(1.05), stretched(0.95), noise="reweighted"),
    }
    return fm.Template(simulated(masses, total), "norm", systematics=systematics)


def observed(total):
    return hist.Hist(axis).fill(rng.exponential(120, rng.poisson(total)))


signal = fm.Template(
    simulated(rng.normal(170, 20, 5000), 50),
    lambda mu=0.0: mu,  # unlike a plain scale, this may be negative
    systematics={"lumi": fm.LogNormal(1.025), "efficiency": fm.LogNormal(1.08, 0.9)},
)

# %% [markdown]
# Channels add up, and share parameters by name. `constrained` gives each systematic one
# Gaussian. We choose `ConwayChi2`, since it is unbiased on the Asimov data that asymptotic
# limits rest on.

# %%
search = fm.ConwayChi2(
    observed(3000), {"signal": signal, "background": background(3000)}
)
control = fm.ConwayChi2(observed(6000), {"background": background(6000)})
m = fm.fit(fm.constrained(search + control))

result = fm.postfit(m, search)
print(result)
result.plot()
plt.show()

# %% [markdown]
# The data hold no signal, so we expect no discovery, and set a limit.

# %%
print(f"Significance: {fm.significance(m, 'mu'):.2f}σ")
print(fm.upper_limit(m, "mu"))

# %% [markdown]
# What limits the result? MC statistics have a line of their own, though they have no
# parameters.

# %%
ranking = fm.impacts(m, "mu")
print(ranking)
ranking.plot()
plt.show()

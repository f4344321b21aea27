# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A first template fit
#
# We look for a peak on a falling background. Both shapes come from simulation, and the
# simulation is smaller than the data: each MC event stands for about twenty real ones.

# %%
import warnings

import hist
import matplotlib.pyplot as plt
import numpy as np

import finitemc as fm

rng = np.random.default_rng(1)
axis = hist.axis.Regular(20, 100, 160, label="Mass [GeV]")
shapes = {
    "signal": lambda size: rng.normal(125, 5, size),
    "background": lambda size: 100 + rng.exponential(40, size),
}
yields = {"signal": 4000, "background": 40_000}

data, mc = hist.Hist(axis), {}
for name, draw in shapes.items():
    data.fill(draw(rng.poisson(yields[name])))
    weights = rng.gamma(4, yields[name] / 2000 / 4, 2000)
    mc[name] = hist.Hist(axis, storage=hist.storage.Weight()).fill(
        draw(2000), weight=weights
    )

# %% [markdown]
# Weight storage keeps the sum of squared weights, which tells how noisy each bin is. A cost
# gives each template a free scale, named by its key. Here both are truly 1.

# %%
cost = fm.EffectiveBinnedNLL(data, mc)
m = fm.fit(cost)
print(m.params)
m.visualize()
plt.show()

# %% [markdown]
# The hatched band is the MC's noise, and it is far wider than the data's error bars. A
# Poisson likelihood does not know that. Compare the two profiles.

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, kind in zip(axes, (fm.PoissonBinnedNLL, fm.EffectiveBinnedNLL), strict=True):
    with warnings.catch_warnings(action="ignore"):  # of the very fault that we show
        scan = fm.profile(fm.fit(kind(data, mc)), "signal")
    print(kind.__name__, scan.interval(0.683))
    scan.plot(ax=ax).set_title(kind.__name__)
plt.show()

# %% [markdown]
# Poisson's interval is about four times too narrow. Last, the fitted numbers of events,
# and a check that the model describes the data.

# %%
print(fm.postfit(m))
print("p-value:", repr(fm.goodness_of_fit(m, seed=1)))

# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Is my MC large enough?
#
# An MC-aware likelihood widens intervals, but nothing promises that it widens them by the
# right amount. We take a fit with very little MC, find out, and cure it. The fit
# itself gives the first hint.

# %%
import warnings

import hist
import matplotlib.pyplot as plt
import numpy as np

import finitemc as fm

rng = np.random.default_rng(4)
axis = hist.axis.Regular(40, 0, 1, label="Score")
data = hist.Hist(axis).fill(np.r_[rng.beta(8, 4, 2000), rng.random(10_000)])
mc = {
    "signal": hist.Hist(axis, storage=hist.storage.Weight()).fill(rng.beta(8, 4, 2000)),
    "background": hist.Hist(axis, storage=hist.storage.Weight()).fill(
        rng.random(400), weight=25
    ),
}
cost = fm.EffectiveBinnedNLL(data, mc, empty="skip")
with warnings.catch_warnings(record=True, action="always") as caught:
    m = fm.fit(cost)
print(caught[0].message)

# %% [markdown]
# ## Diagnosis
#
# How many MC events stand behind each bin?

# %%
print(cost.diagnose(m.values))

# %% [markdown]
# ## Coverage
#
# Toys draw new data, and resample the MC as another production might have come out. How
# often does the 68.3% region hold the true scales?

# %%
toys = fm.toys(cost, {"signal": 1.0, "background": 1.0}, n=500, seed=1)
print(toys)
toys.plot()
plt.show()

# %% [markdown]
# Too seldom: each bin pulls the background down a little, and forty of them add up.
#
# ## The cure
#
# `fm.debias` solves an equation that has no such bias, and `method="debiased"` gives its
# intervals. Both scales are truly 1.

# %%
print(fm.debias(m))
print("Likelihood:", fm.profile(m, "background").interval())
debiased = fm.profile(m, "background", method="debiased")
print("Debiased:  ", debiased.interval())
debiased.plot()
plt.show()

# %% [markdown]
# The same toys show that it covers.

# %%
print(fm.toys(cost, toys.truth, n=500, seed=1, method="debiased"))

# %% [markdown]
# ## Calibration
#
# Where few events decide a result, take the thresholds from toys as well. Here that changes
# little, and the ends now carry the toys' own uncertainty.

# %%
print(fm.profile(m, "background", toys=200, seed=2, method="debiased").interval())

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
# right amount. We take a fit with very little MC, find out, and cure it.

# %%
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
m = fm.fit(cost)

# %% [markdown]
# ## Diagnosis
#
# The first look costs nothing: how many MC events stand behind each bin?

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
# Too seldom, because with ten MC events a bin L_Eff pulls the background down by a tenth.
#
# ## Calibration
#
# One cure is to take the thresholds from toys instead of Wilks' theorem. The interval
# moves and widens, and its ends now carry the toys' own uncertainty.

# %%
print("Wilks:     ", fm.profile(m, "background").interval())
calibrated = fm.profile(m, "background", toys=300, seed=2)
print("Calibrated:", calibrated.interval())
calibrated.plot([0.683])
plt.show()

# %% [markdown]
# ## Wider bins
#
# The other cure is more MC per bin. The edges depend on the MC alone, so choosing them
# biases nothing.

# %%
wider = hist.rebin(edges=fm.merge_bins(mc, 60).tolist())
merged = fm.EffectiveBinnedNLL(data[wider], {name: h[wider] for name, h in mc.items()})
print(fm.toys(merged, toys.truth, n=500, seed=3))

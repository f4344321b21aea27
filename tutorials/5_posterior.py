# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A posterior
#
# L_Eff has already averaged over the MC's noise, so a sampler sees no per-bin nuisances.
# We take the toy experiment of the paper: a peak at `omega` with `phi` events.

# %%
import matplotlib.pyplot as plt

import finitemc as fm

experiment = fm.paper.Experiment(mc_events=10_000)
m = fm.fit(experiment(5))

# %% [markdown]
# The parameters' limits act as a flat prior. `sample` starts emcee around the best fit,
# and would warn if the chain were too short for its autocorrelation time.

# %%
chain = fm.sample(m, seed=1)
print(chain)
chain.plot(experiment.truth)
plt.show()

# %% [markdown]
# A prior is a function of the parameters that it names, and returns a logarithm. Suppose
# that another experiment has measured the position to 0.2 GeV.


# %%
def earlier_measurement(omega):
    return -0.5 * ((omega - 125.1) / 0.2) ** 2


informed = fm.sample(m, prior=earlier_measurement, seed=1)
print("Flat prior:    ", chain.interval("omega", 0.9))
print("With the prior:", informed.interval("omega", 0.9))

# %% [markdown]
# Any other sampler takes the density itself, a picklable function of one array.

# %%
density = fm.LogPosterior(m, earlier_measurement)
print(density.parameters, density([125.0, 5000.0]), density([125.0, -1.0]))

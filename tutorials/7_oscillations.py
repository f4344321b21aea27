# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # An oscillation analysis
#
# Atmospheric muon neutrinos turn into other flavours as they cross the Earth. We fit the mixing
# and the mass splitting in energy × zenith × particle type, with an outside code for the
# probability, correlated priors on the flux, a spline for each event, and detector systematics.

# %%
from typing import Annotated

import hist
import matplotlib.pyplot as plt
import numpy as np
from iminuit.cost import NormalConstraint

import finitemc as fm

rng = np.random.default_rng(7)
ENERGIES, ZENITHS = np.geomspace(3, 100, 61), np.linspace(-1, 0, 21)
KNOTS = np.array([-2.0, -1, 0, 1, 2])


def simulate(size):
    """Flavour 0 is the muon neutrino, and 1 the electron neutrino."""
    energy, zenith = 3 * (100 / 3) ** rng.random(size), rng.uniform(-1, 0, size)
    flavour = (rng.random(size) < 0.25).astype(int)
    is_track = rng.random(size) < np.where(flavour == 0, 0.7, 0.1)
    return {
        "true_energy": energy,
        "flavour": flavour,
        "row": np.searchsorted(ENERGIES, energy) - 1,
        "column": np.searchsorted(ZENITHS, zenith) - 1,
        "response": np.exp(np.outer(0.3 / energy * rng.exponential(1, size), KNOTS)),
        "w0": 60_000 / size * np.exp(-(np.log(energy / 15) ** 2)),
        "energy": energy * rng.lognormal(0, 0.2, size),
        "zenith": (zenith + rng.normal(0, 0.08, size)).clip(-1, -1e-9),
        "type": np.where(is_track, "track", "cascade"),
    }


# %% [markdown]
# ## An outside code
#
# The probability code may be any Python. This one diagonalises a Hamiltonian with a small matter
# term, on a grid. `fm.external` runs it only when its own two parameters change.


# %%
@fm.external
def survival(sin2, dm2):
    energy = np.sqrt(ENERGIES[1:] * ENERGIES[:-1])[:, None, None, None]
    length = -6371 * (ZENITHS[1:] + ZENITHS[:-1])[:, None, None]
    state = np.sqrt([sin2, 1 - sin2])
    hamiltonian = 2.534 * dm2 / energy * np.outer(state, state) + np.diag([5e-6, 0])
    levels, vectors = np.linalg.eigh(hamiltonian * length)
    amplitude = (vectors[..., 0, :] ** 2 * np.exp(-1j * levels)).sum(axis=-1)
    return np.stack([np.abs(amplitude) ** 2, np.ones(amplitude.shape)])


# %% [markdown]
# ## The weight
#
# Columns of integers pick each event's entry of that table, and its flavour's normalisation
# from an array of parameters. Each event has its own response to the cross-section's axial mass.


# %%
def weight(
    w0,
    true_energy,
    flavour,
    row,
    column,
    response,
    *,
    sin2: Annotated[float, 0:1] = 0.45,
    dm2: Annotated[float, 1.5e-3:3.5e-3] = 2.4e-3,
    norms=(1.0, 1.0),
    index=0.0,
    axial_mass=0.0,
):
    flux = w0 * norms[flavour] * (true_energy / 15) ** -index
    probability = survival(sin2, dm2)[flavour, row, column]
    return flux * probability * fm.spline(KNOTS, response, axial_mass)


# %% [markdown]
# The data come from other events. Their true mixing is in the upper octant, and their energies are
# measured 2% too high.

# %%
data = hist.Hist(
    hist.axis.Regular(
        8, 6, 56, transform=hist.axis.transform.log, name="energy", label="Energy [GeV]"
    ),
    hist.axis.Regular(5, -1, 0, name="zenith", label="cos zenith"),
    hist.axis.StrCategory(["cascade", "track"], name="type"),
)
nature = simulate(120_000)
columns = [
    nature[name]
    for name in ("w0", "true_energy", "flavour", "row", "column", "response")
]
rate = weight(*columns, sin2=0.6, dm2=2.5e-3, norms=np.array([1.05, 1.0]))
seen = rng.random(len(rate)) < rate
data.fill(
    energy=1.02 * nature["energy"][seen],
    zenith=nature["zenith"][seen],
    type=nature["type"][seen],
)
print(f"{data.sum():.0f} events")

# %% [markdown]
# ## The detector
#
# `fm.Shift` moves events between energy bins. Other effects come as gradients for each bin, from
# simulations with other settings; `fm.Scaled` applies them.

# %%
sample = fm.Reweighted(
    simulate(200_000),
    weight,
    ["energy", "zenith", "type"],
    systematics={"energy_scale": fm.Shift("energy", relative=0.03)},
)
energy, zenith, _ = data.axes.centers
by_efficiency = np.broadcast_to(1 + 6 / energy, data.values().shape)
by_ice = 0.03 * (zenith + 0.5) * np.array([1.0, -1.0])
model = fm.Scaled(
    sample,
    lambda efficiency=1.0, ice=0.0: 1 + (efficiency - 1) * by_efficiency + ice * by_ice,
)
print(sample)

# %% [markdown]
# ## Priors
#
# The two fluxes are uncertain by 20%, but their ratio by much less. `fm.constrained` adds the unit
# Gaussian of the energy scale.

# %%
fluxes = NormalConstraint(
    ["norms[0]", "norms[1]"], [1, 1], 0.2**2 * np.array([[1, 0.95], [0.95, 1]])
)
others = NormalConstraint(
    ["index", "axial_mass", "efficiency", "ice"], [0, 0, 1, 0], [0.05, 1, 0.05, 1]
)
cost = fm.constrained(
    fm.EffectiveBinnedNLL(data, {"neutrinos": model}) + fluxes + others
)

# %% [markdown]
# ## Both octants
#
# The probability is nearly the same for sin²θ and 1 − sin²θ, so one fit can end in either.
# `fm.minima` fits from many starts, and lists what it finds, the best first.

# %%
found = fm.minima(cost, n=8, seed=1)
for each in found[:2]:
    print(f"sin²θ = {each.values['sin2']:.3f}, Δχ² = {each.fval - found[0].fval:.2f}")
m = found[0]
fm.postfit(m).plot()
plt.show()

# %%
fm.plot_pulls(m)
plt.show()

# %% [markdown]
# ## The contour
#
# All other parameters are fitted again at each point. We save the scan, and draw it from the file.
# The cross is the truth.

# %%
grid = np.linspace(0.32, 0.68, 19), np.linspace(2.2e-3, 2.9e-3, 11)
fm.save(fm.profile(m, ("sin2", "dm2"), grid), "contour.json")

ax = fm.load("contour.json").plot()
ax.plot(0.6, 2.5e-3, "r+", markersize=12)
ax.set(xlabel="sin²θ", ylabel="Δm² [eV²]")
plt.show()

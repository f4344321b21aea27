"""The tolerances and thresholds of debiasing, each with its unit and its reason.

"In errors" means in units of a parameter's standard deviation.
"""

# The choice of the test

#: In errors. Where the MC's noise changes the test by less, the likelihood is the better test:
#: it is exact for Poisson counts in ways that a score is not.
NEGLIGIBLE_MC_EFFECT = 0.03
#: In errors from the best fit. The MC's effect is measured there, and where intervals end.
MC_EFFECT_OFFSETS = 0, 3, -2
#: In χ². Another minimum this close to the best lies in a 3σ region, which a local test misses.
RELEVANT_RIVAL = 10
#: A ratio to the likelihood's error. A debiased error that differs by more is no guide to steps.
PLAUSIBLE_ERROR_RATIO = 10
#: In standard deviations of what noise alone would give. A parameter is determined only if the
#: information on it exceeds this.
RESOLVED_SIGMAS = 2.0

# The root of the estimating equation

#: In χ² from the root. An estimate is shown to the user, so it must be exact to many digits.
ESTIMATE_TOLERANCE = 1e-8
#: In χ² from the root. A test hardly depends on its nuisances, so it needs them less exactly.
TEST_TOLERANCE = 1e-4
#: A factor on a step that ended where the equation is not finite.
UNDEFINED_STEP_CUT = 0.25
#: As a fraction of a step. One that meets a bound goes so much further, to land on it exactly.
BOUND_OVERSHOOT = 1e-12
#: As a fraction of the Jacobian for exact MC. Noise can cancel a pivot, which would make a step
#: endless, so a pivot is at least this.
LEAST_PIVOT = 0.05
#: As a fraction of its diagonal element. A smaller pivot of the Jacobian for exact MC is rounding.
SINGULAR_NAIVE_PIVOT = 1e-12
#: As a fraction of the largest singular value. A pseudo-inverse takes smaller ones for rounding.
SINGULAR_VALUE_CUTOFF = 1e-14

# The correction for skewness

#: A relative excess of a count. Below it the closed formula cancels, so its series is used.
SKEWNESS_SERIES = 1e-4
#: A count as a fraction of its mean. This floor makes 0 × ln 0 come out as 0.
LEAST_COUNT_RATIO = 1e-300

"""The solver's tolerances and thresholds, each with its unit and its reason.

The minimisers work in −ln L, where one standard deviation costs 0.5. All code above them works
in χ², which here means −2 ln L. "In errors" means in units of a parameter's standard
deviation. The EDM is the estimated distance to the minimum: the gain in −ln L that the
quadratic model of the cost still predicts.
"""

# Convergence

#: In −ln L. The EDM of a fit that the user sees, so that its digits do not depend on the start.
FIT_EDM = 1e-12
#: In −ln L. The EDM of the refits behind scans and toys, of which only the cost is needed.
REFIT_EDM = 1e-7
#: In −ln L. The EDM of a fit that only looks for where to start another.
ROUGH_EDM = 1e-3
#: In −ln L. This EDM is accepted where rounding allows no better. A smaller gain is no progress.
LOOSE_EDM = 1e-5
#: The rounding error of a cost: in −ln L, and as a fraction of the cost.
ABSOLUTE_NOISE = 1e-10
RELATIVE_NOISE = 1e-14
#: As a fraction of the cost. A difference between two costs above this is surely not rounding.
SIGNIFICANT_FRACTION = 1e-13

# Comparison of fits

#: In χ². A fit that can be improved by more than this had missed the minimum, so the user is told.
LOWER_MINIMUM = 0.01
#: In χ². A profile that drops by more than this has found another valley. Rough fits can tell.
LOWER_VALLEY = 1e-3
#: In χ². Two refits that end this close are equally good, even if both ended at `LOOSE_EDM`.
EQUALLY_LOW = 1e-4
#: In χ². Two fits that converged fully differ by less than this, so the first is kept.
NEGLIGIBLE_GAIN = 1e-6

# Parameters

#: In errors. A parameter this close to a bound is at that bound, as for iminuit.
AT_BOUND = 1e-2
#: In errors. A bound that is closer to the truth stops over 2% of the toys.
REACH_OF_TOYS = 2.0
#: An eigenvalue of a correlation matrix. Below it (a correlation of 0.9995) errors are unreliable.
LEAST_EIGENVALUE = 5e-4
#: In a parameter's own size. A larger error means that the fit has ended on a plateau.
PLATEAU_ERROR = 1e3
#: In a parameter's units, squared. It keeps the inverse of a variance of zero finite.
LEAST_VARIANCE = 1e-300

# Newton's method: the main loop

#: In −ln L. Below this EDM the quadratic model is usually good, so Fisher scoring ends.
NEAR_EDM = 1.0
#: A conditioning. Below it the valley is narrow, and the EDM must shrink in proportion,
#: because the last digits of the position then matter for the curvature.
NARROW_VALLEY = 0.01
#: A factor on the tolerance where the Hessian is not positive definite, so that a slow descent
#: is not taken for a flat minimum.
INDEFINITE_EDM_FACTOR = 1e-6
#: A ratio of successive EDMs. Newton's method does better until it meets rounding.
FAST_CONVERGENCE = 4
#: A ratio of successive EDMs. Below it, a partial Hessian is what holds convergence back.
PARTIAL_HESSIAN_CONVERGENCE = 20
#: In −ln L. A step that gains less is too short to change the Hessian.
UNCHANGED_HESSIAN_GAIN = 1e-7

# Newton's method: damping

#: The least weight of Fisher's matrix in a damped model. Less would change nothing.
LEAST_DAMPING = 1 / 64
#: The weight of Fisher's matrix after a step that had to be shortened a little.
MILD_DAMPING = 0.25
#: As a fraction of the metric. This ridge keeps a singular Fisher matrix invertible.
LEAST_RIDGE = 1e-11
#: As a fraction of the Hessian's diagonal. It keeps the metric positive where Fisher's vanishes.
LEAST_METRIC = 1e-3
#: In −ln L. While full damped steps gain more than this, undamped ones are not worth trying.
CRUISING_GAIN = 0.01
#: In −ln L. Below this EDM, one full step is evidence enough to drop the damping.
TRUSTED_EDM = 1e-3
#: As fractions of the proposed step. A step cut to the first calls for full damping, and one
#: cut to the second for a ridge. The third caps that ridge after a step that failed entirely.
SHORT_STEP = 0.3
POOR_STEP = 0.2
FAILED_STEP = 1e-4
#: As a fraction of the predicted gain. A step that gains less shows that the model is poor.
POOR_GAIN = 0.25

# Newton's method: the line search

#: As a fraction of what the gradient promises. A step must gain this much (Armijo's condition).
SUFFICIENT_GAIN = 0.1
#: In −ln L. This gain always suffices, since the penalty for a yield below zero has a gradient
#: that promises far more than any step can gain.
AMPLE_GAIN = 1.0
#: As a multiple of the predicted gain. A step that gains more was too short, and is doubled.
SURPRISING_GAIN = 1.3
#: In units of the cost's rounding error. A smaller gain says nothing about the model.
MEANINGFUL_GAIN = 10
#: In −ln L. A step onto a bound that predicts a larger gain may leap over the minimum.
FAR_FROM_BOUND = 10.0
#: As a fraction of a step. So much is taken of one that ends on a bound or in a penalty.
STOP_SHORT = 0.9
#: Factors on a rejected step. Interpolation is kept between the first two, since the cost need
#: not be a parabola. After several rejections the third replaces the second, to end the search.
MILDEST_CUT = 0.5
DEEPEST_CUT = 0.1
DEEPEST_LATE_CUT = 1e-3

# Newton's method: linear algebra and saddles

#: As a fraction of its diagonal element. A smaller pivot is rounding error.
SINGULAR_PIVOT = 1e-13
#: As a fraction of a step. Bounds that are met within this of each other are met together.
SIMULTANEOUS_BOUNDS = 1e-14
#: In χ², as gradient² / |curvature|. On a maximum, a smaller gradient may be rounding, and must
#: not keep a parameter on its bound.
NEGLIGIBLE_PRESSURE = 1e-6
#: As a fraction of the metric. A smaller negative curvature may come from finite differences.
DOUBTFUL_CURVATURE = 1e-7
#: In −ln L. A step away from a stationary point must gain this much to prove it a saddle.
ESCAPE_GAIN = LOOSE_EDM / 10

# Minima on kinks

#: In −ln L. The methods for kinks and Newton's method agree if they end this close.
SAME_KINK = 1e-4
#: In events. A smaller prediction may have been driven to zero, which a barrier can resolve.
VANISHING_YIELD = 1e-3
#: In −ln L. The barrier fades in these steps, each small enough for Newton's method to follow.
BARRIER_HEIGHTS = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
#: The ratio of a barrier's height to the EDM of its fit. More precision would be wasted.
BARRIER_PRECISION = 10
#: As a fraction of the way back to the start. A barrier needs a start with positive yields.
BARRIER_RETREAT = 0.02
#: In −ln L. The bundle method converges slowly, so it aims no lower than a refit.
BUNDLE_EDM = REFIT_EDM
#: As a fraction of the squared distance in errors. A gradient from far away counts for less,
#: since the cost need not be convex.
BUNDLE_DISTRUST = 0.05
#: In −ln L. A floor on the gain that scales the bundle's subproblem, which keeps it well posed.
BUNDLE_LEAST_GAIN = 1e-3
#: In errors. A more distant bound cannot matter, and would only cost the subproblem digits.
BUNDLE_FAR_BOUND = 1e12
#: The weights of Fisher's matrix that are tried in turn to make a Hessian positive definite.
KINK_DAMPINGS = 1e-4, 1e-2, 0.25, 1.0
#: As a fraction of the diagonal. This ridge gives a flat direction a large but finite error.
KINK_RIDGE = 1e-9

# Migrad

#: In errors. More distant bounds only cost Minuit digits, and are enforced by clipping.
MIGRAD_FAR_BOUND = 1e5
#: In errors. Migrad starts so far inside a bound, because its transformation is flat on it.
MIGRAD_START_MARGIN = 0.05
#: In errors. Hesse's first step, and a margin from the bounds that leaves room for it.
HESSE_STEP = 0.01
HESSE_MARGIN = 0.02
#: As ``Minuit.tol``, whose default of 0.1 is too coarse for differences between fits.
MIGRAD_FIT_TOL = 1e-3
MIGRAD_REFIT_TOL = 1e-2
#: In −ln L. Two runs of Migrad that end this close have found the same minimum.
MIGRAD_AGREEMENT = 0.005
#: In χ². A second difference in this range is above rounding and still local, so gives an error.
USABLE_SECOND_DIFFERENCE = 1e-2, 1e2
#: Factors on the step of a second difference that was lost in rounding, or that overflowed.
STEP_GROWTH = 1e6
STEP_SHRINKAGE = 1e-6

# What a Minuit object can hold

#: In units of the errordef. This is Minuit's own default goal for the EDM.
MINUIT_EDM_GOAL = 2e-4
#: In errors. It is the step that Minuit is told to take for its next numerical gradient.
MINUIT_GRADIENT_STEP = 1e-4
#: In Minuit's internal variable. It replaces an error of zero, by which Minuit would divide.
MINUIT_LEAST_INTERNAL_ERROR = 1e-16
#: Minos fails from a point on a bound, so a result is moved inside by the first, in errors,
#: but by no more than the second, as a fraction of the range between the bounds.
OFF_BOUND_ERRORS = 1e-12
OFF_BOUND_RANGE = 1e-9
#: Relative. A copy of Minuit's own fit must agree with it this well. Minos itself is good to 1%,
#: and a change of convention, such as a factor of 2 or a variance for an error, is far larger.
TRIAL_AGREEMENT = 1e-2
#: In a parameter's units. Minuit has a least step, and takes a tiny curvature for none.
MINUIT_LEAST_ERROR = 2e-13
MINUIT_LARGEST_ERROR = 1e7
#: As a fraction of a value, of its distance from a bound, or of the range between two bounds.
#: Minuit's steps lose a smaller error in rounding.
MINUIT_RELATIVE_ERROR = 1e-12
#: As a fraction of the range between two bounds. Minuit takes a tenth of this to be on a bound.
MINUIT_BOUND_MARGIN = 1e-7

# Profiles

#: As a fraction of the way from the fit inside. An interval's end is found to this precision.
CROSSING_PRECISION = 1e-5
#: The same for the end of a scan's range, which only has to look right.
RANGE_PRECISION = 1e-2
#: As a fraction of the way between two fits. It ends a search that closes in on the inner fit.
CROSSING_RESOLUTION = 1e-14
#: In χ². It caps an infinite cost, through which a root finder cannot interpolate.
LARGEST_EXCESS = 1e6
#: In χ². A minimum this far above the best lies in no region that anybody draws.
RIVAL_HEIGHT = 50.0
#: In errors. Minima that lie closer than this are one minimum, found twice.
DISTINCT_MINIMA = 0.05
#: As a fraction of the last stride. A step back by this shows the sign of a profile's gradient,
#: if the cost rises by more than the second, in χ².
BACK_STEP = 1e-4
BACK_STEP_RISE = 1e-7
#: As a fraction of the predicted gain. Beyond this miss, the best fit's Hessian no longer holds.
CHORD_MISMATCH = 0.4

# Parameters that act in steps

#: In χ². A cost this close to its parabola, one error away, hides no steps that matter.
PARABOLIC = 0.1
#: In χ². Steps that hide a cost lower by this much move the fit by more than its error.
HIDDEN_GAIN = 1.0
#: In errors. A step this short sees the local derivative, and hardly ever an event's jump.
LOCAL_STEP = 1e-7
#: The change of a prediction over two errors, divided by that over `LOCAL_STEP`. A linear one
#: has 2 × 10⁷, so at this ratio the derivative misses nearly all of the change.
MISSED_CHANGE = 1e9
#: A smaller second difference of the cost is rounding: in χ², and as a fraction of the cost.
JUMP_ABSOLUTE_NOISE = 1e-8
JUMP_RELATIVE_NOISE = 1e-12
#: As a fraction of a prediction. A smaller change is rounding.
PREDICTION_NOISE = 1e-12

"""The tolerances and thresholds of inference, each with its unit and its reason.

"In χ²" means in −2 ln L, and "in errors" means in units of a parameter's standard deviation.
The thresholds for comparing two fits are in ``solver/tolerances.py``.
"""

# The checks of a fit

#: A conditioning. If other parameters explain all but this fraction of one parameter's
#: curvature, the rest is rounding.
LEAST_CONDITIONING = 1e-10
#: As a fraction of a parameter's unit vector, squared. A parameter that lies this much along
#: the directions that the data hardly measure is named in the warning.
DEGENERATE_FRACTION = 0.01
#: As a fraction of a parameter's size. Errors are capped at this in the test for being at a
#: bound, since a vast error makes any value look close to one.
BOUND_TEST_ERROR = 0.1
#: In errors. A bound this close spoils the linear propagation of errors. Minuit's flag
#: ``has_parameters_at_limit`` uses the same number.
NEAR_BOUND = 0.5
#: A cost that differs from the fit's by more than rounding has changed since the fit: in χ²,
#: and as a fraction of the cost.
STALE_ABSOLUTE_CHANGE = 1e-4
STALE_RELATIVE_CHANGE = 1e-9
#: In errors. A larger bias on Asimov data spoils a sensitivity; this one moves the median
#: upper limit by about 3%.
TOLERATED_BIAS = 0.1
#: In errors of the parameter of interest. A larger impact means that the refit has run away.
RUNAWAY_IMPACT = 10
#: In errors. Minuit stores a value on a bound slightly inside it, so less than this prints as 0.
PRINTED_AS_ZERO = 1e-10
#: As a fraction of the fit's curvature. A direction with less Fisher information has none.
LEAST_INFORMATION = 1e-6
#: As a fraction of a yield. A smaller error is rounding, as from a one-sided systematic.
YIELD_ROUNDING = 1e-9

# Fits from many starts

#: In a parameter's own size. Bounds that are further apart say nothing of where it lies.
INFORMATIVE_RANGE = 1e4

# The goodness of fit

#: In standard deviations of the χ² distribution. Small counts and ignored MC noise may each
#: shift the statistic by this much before the p-value needs toys.
TOLERATED_CHI2_SHIFT = 0.05
#: In expected or effective MC events. A bin with fewer does not follow the χ² distribution.
LEAST_EVENTS_PER_BIN = 5.0

# Toys

#: In χ². Test statistics that differ by less than the fits' precision are the same outcome.
TIE = 1e-4
#: In toys. If this many reproduce the observed statistic, its distribution is discrete.
LEAST_TIES = 3
#: In toys. It keeps rounding from raising a quantile's rank that is exactly an integer.
RANK_ROUNDING = 1e-9
#: In toys. A limit or a threshold needs at least this many beyond the confidence level.
LEAST_TAIL_TOYS = 5
#: In toys, or in effective toys if they are weighted. The error of a tail with fewer is itself
#: too uncertain to quote without a warning.
RELIABLE_TAIL_TOYS = 10
#: A factor. If a p-value is within it of the chance that a bin loses its MC, such toys make it.
EMPTIED_BIN_RANGE = 3.0
#: As a fraction of a limit from toys. A larger error means that the grid or the toys are too coarse.
LARGEST_LIMIT_ERROR = 0.2

# Reweighted toys

#: In χ². Below 2σ, plain toys find a tail well enough.
LEAST_REWEIGHTED_STATISTIC = 4.0
#: A relative difference in χ². Toys need only be drawn near their goal, as weights correct the rest.
TILT_PRECISION = 0.01
#: As fractions of the plain toys. The most extreme 5% must be among the 20% that the reweighted
#: toys favour most. Nine in ten are, if the two rankings have a correlation of 0.86.
EXTREME_FRACTION = 0.05
FAVOURED_FRACTION = 0.2
LEAST_FAVOURED_SHARE = 0.9
#: In standard deviations. Some toys of an upper limit are drawn at this deficit, for the −2σ band.
BAND_DEFICIT = 2.0

# Scans

#: In χ², by the number of scanned parameters. A default grid reaches a little beyond 3σ.
SCAN_HEIGHT = {1: 10.0, 2: 13.0}
#: A probability. A grid for toys reaches twice this quantile of the statistic at the best fit,
#: which leaves a margin around the 95% interval.
PILOT_QUANTILE = 0.97
#: A floor on 1 − ρ², which keeps a grid's size finite for two fully correlated parameters.
LEAST_DECORRELATION = 1e-6
#: A relative difference. Two minima whose absolute values agree within it are mirror images.
MIRROR_MATCH = 1e-4
#: As a fraction of the way from the fit inside. A contour's points only have to look right.
CONTOUR_PRECISION = 1e-3
#: In grid steps. A contour's point that lies this close to a grid line is on that line.
ON_GRID_LINE = 1e-9
#: In χ². It caps an infinite cost in a contour's map. It lies far above the cap on thresholds,
#: which is the solver's ``LARGEST_EXCESS``, so that such a point is always outside.
LARGEST_DELTA = 1e12

# Interpolation in saved scans

#: In grid points. A contour around fewer is too coarse to interpolate.
LEAST_CONTOUR_POINTS = 16
#: In standard deviations. A longer step between two points is too coarse to interpolate.
LONGEST_INTERPOLATED_STEP = 0.5
#: In steps, from the inner (0) to the outer point (1) of a crossing. The cubic takes a further
#: point from each of these ranges. A closer one would amplify noise, and a farther one not help.
INNER_NEIGHBOUR_RANGE = -3, -0.1
OUTER_NEIGHBOUR_RANGE = 1.1, 4

# Upper limits

#: In standard deviations, roughly. The search for an upper limit ends this close to its goal.
UPPER_LIMIT_PRECISION = 1e-5
#: Where CLs jumps across its goal, the search ends at this resolution: as a fraction of the
#: bracket, and of the strength.
BRACKET_RESOLUTION = 1e-9
STRENGTH_RESOLUTION = 1e-12
#: The same for the debiased test, whose statistic is known to fewer digits.
ROUGH_STRENGTH_RESOLUTION = 1e-3
#: As a fraction of the variance. A cost may ignore this much MC noise, which moves the median
#: upper limit by about 3%.
TOLERATED_MC_FRACTION = 0.06
#: In data or MC events. If fewer decide a result, the statistic is too skewed for the
#: asymptotic formulae.
LEAST_DECISIVE_EVENTS = 10.0
#: In events. These floors keep ratios finite in bins without background, and without anything.
LEAST_BACKGROUND = 1e-30
LEAST_MOMENT = 1e-100

# Posteriors

#: In autocorrelation times. This is emcee's own rule for trusting its estimate of that time.
LEAST_CHAIN_LENGTH = 50
#: In errors. Walkers start in a ball of this width, well inside the posterior's peak.
WALKER_SPREAD = 0.3

"""What is known of the present bin, and of each source in it."""

from finitemc._jit.records import (
    Integers,
    Reals,
    Struct,
)

#: The matrices: the equation's slope, its variance, and the slope if the MC were exact.
SLOPE, VARIANCE, NAIVE = range(3)


class Sample(Struct):
    """One source in the present bin."""

    size: int
    indices: Integers
    sumw: float
    sumw2: float
    #: The derivatives of sumw, half those of sumw2, and the neighbours' ∂ ln w.
    slopes: Reals
    cross: Reals
    rates: Reals
    #: The neighbours' effective weight, or zero, and the events that they lend.
    nearby_weight: float
    lent: float
    #: Whether a bin of small weights is believed, and not taken to lack a rare large one.
    apart: int
    #: Its parts of the totals of the same names.
    prior: float
    noise: float
    noise_cross: Reals
    #: Null, or Σ w g and Σ w² g over all its events.
    sums: Reals


class Bin(Struct):
    """The present bin's totals, and where its results go."""

    size: int
    #: The length of its rows, and of those of its three matrices.
    stride: int
    count: float
    #: What one data event adds to the count.
    step: float
    sumw: float
    #: The yield that neighbours lend, a smooth stand-in for sumw2, and any further variance.
    prior: float
    noise: float
    extra: float
    #: How many sources have anything here.
    filled: int
    slopes: Reals
    noise_cross: Reals
    #: g for all events, and its a and b.
    whole: Reals
    a: float
    b: float
    #: For the event that is left out: its derivatives, and its e.
    event_slopes: Reals
    e: Reals
    #: u is u_s S + u_x X + u_e.
    u_s: float
    u_x: float
    u_e: Reals
    #: The slope is S slope_sᵀ + X slope_xᵀ.
    slope_s: Reals
    slope_x: Reals
    #: Half the variance is S (ss S + sx X + se)ᵀ + X (xx X + xe)ᵀ, if made symmetric.
    ss: float
    sx: float
    xx: float
    se: Reals
    xe: Reals
    #: The share of the data's variance that the prediction estimates, and not the count.
    trust: float
    matrices: Reals

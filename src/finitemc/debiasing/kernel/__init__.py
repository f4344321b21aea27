"""An estimating equation whose mean is zero at the truth, for any amount of MC.

For data k and MC events of weight w in one bin, and any function g of both,

    u = k g(k − 1, all events) − Σ w g(k, all but this event)

averages to zero, since both are Poisson processes (Mecke 1967). ``docs/coverage.md`` derives
the choice of g and the variance. A sample's noise enters g through the weights of the bins
nearby, so that g is nearly linear in the bin's own events. A histogram's bin can then be
treated as events of equal weight, whatever its weights really are.

Both u and g have one entry for each parameter. Every g of a bin has the form

    g = a S + b X + e,

where a and b are numbers, S is the gradient of sumw, X is half the gradient of the smoothed
sumw2, and e is nonzero only for the parameters of the sample whose event is left out. So an
event adds to a few coefficients, and the full matrices are updated only once a bin.

``channel`` loops over the bins, ``weights`` computes g, ``events`` leaves out each event in
turn, and ``records`` declares what they share.
"""

"""An estimating equation whose mean is zero at the truth, for any amount of MC.

For data k and MC events of weight w in one bin, and any function g of both,

    u = k g(k − 1, all events) − Σ w g(k, all but this event)

averages to zero, since both are Poisson processes (Mecke 1967). ``docs/coverage.md`` derives
the choice of g and the variance. A sample's noise enters g through the weights of the bins
nearby, so that g is nearly linear in the bin's own events. A histogram's bin can then stand
for events of equal size, whatever its weights really are.

Every g of a bin is a S + b X + e, where S is ∂sumw, X is half the derivative of the smoothed
sumw2, and e has entries only for one sample's parameters. So an event adds to a few
coefficients, and only a whole bin touches the matrices.
"""

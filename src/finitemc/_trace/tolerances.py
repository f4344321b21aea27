"""The tolerances that several files of the compiler share."""

#: Two computations of one result count as equal within this relative difference. It leaves a wide
#: margin for rounding, such as when threads in the user's code sum in another order.
SAME_RESULT = 1e-9

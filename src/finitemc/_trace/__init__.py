"""The compiler that turns a user's NumPy function into a kernel with exact derivatives.

A function passes through four folders. ``user/`` reads its parameters from its signature, and
copies the values that it captures. ``recording/`` calls it once with tracers, which are objects
that act like the parameters and note every operation on them. ``graph/`` holds those operations
as an expression graph, and derives the graphs of the Jacobian and the Hessian. ``running/`` turns
a graph into Numba code, and sums the weights of the events in each bin.

A trace is always compared with the plain function. If the function cannot be traced, or the two
disagree, NumPy runs it, and its derivatives are finite differences.

Start reading at ``event_weight.py``, for the weights of events, or at ``bin_function.py``, for
scales and factors that depend on parameters alone.
"""

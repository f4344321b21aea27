"""The fused kernel, which evaluates all channels and constraints in one call.

``evaluate`` is the entry. For each channel, ``templates`` turns parameters into scales and
weights of shapes, ``bins`` sums the model and applies the likelihood, and ``templates`` takes
the derivatives back to the parameters. ``hessian`` adds second derivatives, ``externals``
calls whatever is no template, and ``layout`` has the records that all of them read.
"""

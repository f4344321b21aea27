"""A whole fit as one compiled function, with its gradient and Hessian."""

"""Each estimator is a list of equations."""

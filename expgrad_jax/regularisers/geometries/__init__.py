"""The geometries: each is a mirror map together with a rule for the step size."""

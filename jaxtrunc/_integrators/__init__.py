"""The ways to integrate or sum a density. Each is an `Integrator`."""

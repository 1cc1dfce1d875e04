"""The mass, tails, quantiles and moments of a family on an interval."""

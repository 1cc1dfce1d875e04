"""Mixtures cut to an interval, and laws cut to a union of intervals."""

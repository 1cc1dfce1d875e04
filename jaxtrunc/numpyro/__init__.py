"""Truncated distributions for NumPyro models. Needs the `numpyro` extra."""

from jaxtrunc.numpyro._truncated import Truncated

__all__ = ["Truncated"]

"""The laws of what is recorded, as NumPyro distributions."""

from typing import Any

from jax.typing import ArrayLike

import jaxtrunc as jt
from jaxtrunc._families.rounded import Rounding
from jaxtrunc.numpyro._truncated import Truncated, plain


class Rounded(Truncated):
    """`jt.Rounded` as a NumPyro distribution.

    Args:
        base: A continuous law: anything that `Truncated` takes.
        rounding: `"floor"`, `"nearest"` or `"ceil"`.
        validate_args: As for `Truncated`.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxtrunc.numpyro import Rounded
        >>> print(f"{Rounded(dist.Exponential(2.0)).log_prob(100):.3f}")
        -200.145
    """

    def __init__(
        self, base: Any, rounding: Rounding = "floor", *, validate_args: bool | None = None
    ) -> None:
        super().__init__(jt.Rounded(plain(base), rounding), validate_args=validate_args)


class Convolved(Truncated):
    """`jt.Convolved` as a NumPyro distribution. Both laws may be NumPyro's."""

    def __init__(self, base: Any, noise: Any, *, validate_args: bool | None = None) -> None:
        super().__init__(jt.Convolved(plain(base), plain(noise)), validate_args=validate_args)


class ExponentialGrowth(Truncated):
    """`jt.ExponentialGrowth` as a NumPyro distribution, with the same arguments."""

    def __init__(
        self,
        rate: ArrayLike,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(jt.ExponentialGrowth(rate, low, high), validate_args=validate_args)

"""Each envelope lies above its density, over wide ranges of parameters and bounds."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtrunc._queries import queries
from tests.references.random_laws import random_law
from tests.support import KEY, each_family


@each_family()
@pytest.mark.parametrize("method", ["tangent", "devroye"])
def test_envelope_is_above_the_density(family, dtype, method):
    @settings(max_examples=10)
    @given(st.integers(0, 2**32 - 1))
    def check(seed):
        dist = random_law(family, np.random.default_rng(seed), dtype)
        _, envelope, density = jax.device_get(
            queries.proposals(dist.base, dist._kind.bounds, KEY, method, 1000)
        )
        slack = (3e-3 if dtype == np.float32 else 1e-7) * (1 - envelope)
        assert (density <= envelope + slack).all()
        if method == "tangent":
            log_concave = (
                np.asarray(dist.base.total_count) >= 1 if family == "NegativeBinomial" else True
            )
            # The mean chance of acceptance has a standard error under 0.016.
            assert (np.exp(density - envelope).mean(0) > np.where(log_concave, 0.6, 0.25)).all()

    check()

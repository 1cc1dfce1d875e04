"""The counter behind `make cuda`, on programs whose cost is plain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tools.hlo_costs import cost

pytestmark = pytest.mark.cpu_layout
X = np.ones(1000, np.float32)


def counted(function):
    return cost(jax.jit(function).lower(X).compile().as_text())


def test_one_kernel_reads_and_writes_once():
    assert counted(lambda x: jnp.sin(x) * x + 1) == (1, 0, 2 * X.nbytes)


def test_a_loop_of_known_length_counts_each_step():
    five, nine = (counted(lambda x, n=n: lax.fori_loop(0, n, step, x)) for n in (5, 9))
    assert nine.waits == 0 and nine.launches - five.launches >= 4
    assert nine.bytes - five.bytes == pytest.approx(4 * 2 * X.nbytes, rel=0.02)


def step(_, x):
    return jnp.sin(x) * x


def test_a_flag_is_a_wait():
    def loop(x):
        return lax.while_loop(lambda x: x.max() > 0.1, jnp.sin, x)

    assert counted(loop).waits == 2
    assert counted(lambda x: lax.cond(x[0] > 0, loop, jnp.cos, x)).waits == 3


def test_each_matrix_of_a_batch_counts_where_q_is_formed():
    def launches(mode):
        return counted(lambda x: jnp.linalg.qr(x.reshape(50, 5, 4), mode)).launches

    assert launches("r") < 10 and launches("reduced") > 50

"""A `Stream` gives NumPy's numbers, in Python and in kernels."""

import numpy as np
import pytest

from nemo_reco.kernels.jit import kernel
from nemo_reco.kernels.streams import Stream


def draws(rng):
    """Those that the simulator uses, and one of 32 bits, which takes another way into NumPy."""
    return (
        rng.random(),
        rng.standard_normal(),
        rng.standard_exponential(),
        rng.gamma(2.5, 1.0),
        rng.poisson(3.0),
        rng.poisson(300.0),
        rng.random(dtype=np.float32),
    )


compiled_draws = kernel(draws)


@pytest.mark.parametrize("seed", [0, [11, 7], [2**40, 3]])
def test_kernels_and_python_take_turns_along_numpys_sequence(seed):
    stream, plain = Stream(seed), np.random.default_rng(seed)
    for draw in [compiled_draws, compiled_draws, draws] * 100:
        assert draw(stream) == pytest.approx(draws(plain), rel=1e-12)
    assert stream.bit_generator.state == plain.bit_generator.state


def test_a_kernel_keeps_two_streams_and_a_plain_generator_apart():
    generators = Stream(1), np.random.default_rng(2), Stream(3)
    references = [np.random.default_rng(seed) for seed in (1, 2, 3)]
    for generator, reference in 3 * list(zip(generators, references, strict=True)):
        assert compiled_draws(generator) == pytest.approx(draws(reference), rel=1e-12)

"""Random numbers beside those of the events, so that drawing them changes no event."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """To renumber one would change what every seed gives."""

    DEAD_PMTS = 1
    NOISE_RATES = 2
    MISCALIBRATION = 3
    DATES = 4

    def generator(self, seed: int, skipped: int = 0) -> np.random.Generator:
        sequence = np.random.SeedSequence(seed, spawn_key=(self.value,))
        return np.random.Generator(np.random.PCG64(sequence).advance(skipped))

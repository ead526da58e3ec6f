"""A detector together with what raw hits need: each PMT's channel and time offset."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, KeyLookup
from nemo_reco.io.ids import MISSING_ID
from nemo_reco.telescope.geometry import Detector

_CHANNELS_PER_MODULE = 100
_SENSORS_PER_STRING = 100_000


@dataclass(frozen=True, eq=False)
class ChannelMap:
    detector: Detector
    channel: Array | None = None
    t0_ns: Array | None = None
    notes: tuple[str, ...] = ()
    detx: dict[str, Any] | None = None
    """All of a KM3NeT file, as km3det gives it, so that it can be written again."""

    def rows_of_addresses(self, addresses: Array) -> Array:
        """The detector's row for each `channel_address`, or -1."""
        return self._lookup.rows(addresses)

    @cached_property
    def _lookup(self) -> KeyLookup:
        if self.channel is None:
            return KeyLookup(np.zeros(0, np.int64))
        return KeyLookup(channel_address(self.detector.module_id, self.channel))


def channel_address(module_id: Array, channel: Array) -> Array:
    """One number for a module's channel: 100 × module id + channel."""
    return _joined(module_id, channel, _CHANNELS_PER_MODULE)


def split_address(address: Array) -> tuple[Array, Array]:
    """The module id and the channel of a `channel_address`."""
    return np.divmod(address, _CHANNELS_PER_MODULE)


def sensor_address(string_id: Array, sensor_id: Array) -> Array:
    """One number for a string's sensor: 100,000 × string id + sensor id."""
    return _joined(string_id, sensor_id, _SENSORS_PER_STRING)


def _joined(group: Array, member: Array, size: int) -> Array:
    group, member = group.astype(np.int64), member.astype(np.int64)
    is_valid = (member >= 0) & (member < size) & (group != MISSING_ID)
    return np.where(is_valid, group * size + member, MISSING_ID)

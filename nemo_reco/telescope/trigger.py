"""What a telescope's trigger asks for."""

from nemo_reco._support.options import Options, documented, option


@documented
class Trigger(Options):
    """Local coincidences or large hits on several modules, all matching one muon direction.

    It is the ``[trigger]`` of a telescope file, and only the simulator uses it.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.string_detector(strings=7, trigger=nemo_reco.Trigger(min_modules=5)).trigger
    Trigger(min_modules=5)
    """

    min_modules: int = option(4, "modules that must match; 0 keeps every event", low=0, high=30)
    road_width_m: float = option(120.0, "largest separation across the muon", low=1, high=1000)
    slack_ns: float = option(20.0, "allowance on matching times", low=0, high=1000)
    snapshot_margin_ns: float = option(2200.0, "kept around the triggered hits", low=0, high=1e5)

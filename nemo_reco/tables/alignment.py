"""How a detector differs from its file, and events corrected for that."""

import hashlib
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns, vectors
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco._support.read_from import ReadFrom
from nemo_reco.settings.reconstruction import CalibrationError
from nemo_reco.tables.events import Events
from nemo_reco.tables.origin import Origin
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.layout import Layout, Match

STRING_VALUES = ("offset_ns", "lean_x_m", "lean_y_m")
STRING_ERRORS = ("offset_error_ns", "lean_x_error_m", "lean_y_error_m")
_SEEN_LEAN_M = 0.005


@dataclass(frozen=True, eq=False)
class Alignment(ReadFrom):
    """How a detector differs from the one that its files state.

    It is made by `align` and stored by `write_alignment`. An offset is how late hits are stamped,
    and is subtracted from their times. A lean is where a string's top is, less its stated place.

    Attributes
    ----------
    strings : dict of ndarray
        ``string_id``; ``offset_ns``, ``lean_x_m`` and ``lean_y_m``; their standard deviations
        ``offset_error_ns``, ``lean_x_error_m`` and ``lean_y_error_m``; and ``n_tracks``.
    modules : dict of ndarray
        ``module_id``, ``string_id``, the stated ``pos_x/y/z`` (m), and ``offset_ns`` beyond the
        string's, with ``offset_error_ns``.
    calibration_error : dict of float
        The errors that remain, which a fit with this alignment takes by default.
    is_complete : bool
        False if the modules were known only from their hits.
    provenance : dict
        What it was fitted to, what was held fixed, and the residuals of held-out events.

    Examples
    --------
    >>> import nemo_reco
    >>> alignment = nemo_reco.align(nemo_reco.simulate(100, seed=1))
    >>> alignment.strings["offset_ns"].shape
    (81,)
    """

    strings: Columns
    modules: Columns
    calibration_error: dict[str, float]
    is_complete: bool = True
    provenance: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Alignment of {len(self.strings['string_id'])} strings>"


def layout_of(alignment: Alignment) -> Layout:
    modules = alignment.modules
    return Layout(
        modules["module_id"], modules["string_id"], vectors(modules, "pos"), alignment.is_complete
    )


def layout_columns(layout: Layout) -> Columns:
    ids = {"module_id": layout.module_id, "string_id": layout.string_id}
    return ids | vector_columns("pos", layout.position)


def string_values(alignment: Alignment) -> Array:
    """Shape (strings, 3)."""
    return np.column_stack([alignment.strings[name] for name in STRING_VALUES])


def alignment_digest(alignment: Alignment) -> str:
    values = string_values(alignment).tobytes() + alignment.modules["offset_ns"].tobytes()
    return hashlib.sha256(values + repr(alignment.calibration_error).encode()).hexdigest()[:16]


class Correction(NamedTuple):
    """For the PMTs of one detector."""

    detector: Detector
    """With its strings leaning."""
    offset_ns: Array
    module: Array
    """Each PMT's row in the layout, or −1."""

    @classmethod
    def of(cls, detector: Detector, layout: Layout, strings: Array, modules: Array) -> "Correction":
        """From the strings' values and the modules' offsets."""
        of_detector = Layout.of(detector)
        match = layout.match(of_detector)
        frame_z = np.median(match.displacement_m[:, 2]) if len(detector) else 0.0
        height = layout.heights(match.string, of_detector.position[:, 2] - frame_z)
        values = np.vstack([strings, np.zeros(3)])[match.string]
        shift_m = np.pad(values[:, 1:] * height[:, None], [(0, 0), (0, 1)])
        _check_is_uncorrected(match, shift_m)
        offset_ns = values[:, 0] + np.append(modules, 0.0)[match.module]
        row = np.searchsorted(of_detector.module_id, detector.module_id)
        leaning = replace(detector, position=detector.position + shift_m[row])
        return cls(leaning, offset_ns[row], match.module[row])

    def applied(self, events: Events) -> Events:
        return replace(
            events, detector=self.detector, time=events.time - self.offset_ns[events.pmt]
        )


def correction_by(alignment: Alignment, detector: Detector) -> Correction:
    values = string_values(alignment), alignment.modules["offset_ns"]
    try:
        correction = Correction.of(detector, layout_of(alignment), *values)
    except InputError as error:
        cure = error.cure or "Run nemo-reco align on this detector's events."
        raise InputError(f"the alignment is of another detector: {error.cause}", cure) from None
    strings = detector.string_id[detector.enabled]
    if len(new := np.setdiff1d(strings, strings[correction.module[detector.enabled] >= 0])):
        message = f"the alignment has no correction for the strings {new.tolist()}: align again."
        warnings.warn(message, InputWarning, stacklevel=2)
    return correction


def noting_alignment(origin: Origin, alignment: Alignment) -> Origin:
    """The origin of events that it has corrected."""
    digest, earlier = alignment_digest(alignment), origin.alignments
    if digest in earlier:
        raise InputError("the events have this alignment already", "Leave it out.")
    if earlier != alignment.provenance.get("earlier_alignments", []):
        cause = "these events, or those that it was fitted to, were corrected by another alignment"
        raise InputError(
            f"the alignment does not apply: {cause}", "Use uncorrected events for both."
        )
    return origin.changed(
        alignments=[*earlier, digest],
        calibration_error=CalibrationError.of(alignment.calibration_error),
    )


def aligned(events: Events, alignment: Alignment) -> Events:
    metadata = noting_alignment(events.origin, alignment).as_json()
    return replace(correction_by(alignment, events.detector).applied(events), metadata=metadata)


def _check_is_uncorrected(match: Match, shift_m: Array) -> None:
    shift_m = shift_m[match.module >= 0]
    size_m, miss_m = (
        abs(vector_m).max(initial=0.0) for vector_m in (shift_m, match.displacement_m - shift_m)
    )
    if size_m > _SEEN_LEAN_M and miss_m < 0.1 * size_m:
        raise InputError("this one is corrected by it already", "Leave out the alignment.")

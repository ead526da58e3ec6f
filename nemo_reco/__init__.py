"""Simulate and reconstruct muon tracks in deep-sea neutrino telescopes.

From your own arrays, with one row for each hit, to tracks::

    import nemo_reco

    events = nemo_reco.events_from_arrays(event_id, time, position=position, charge=charge)
    results = nemo_reco.reconstruct(events)
    tracks = results.tracks["gsf"]  # a structured array with a row for each event
    print(tracks["zenith"], tracks["azimuth"], tracks["angular_error"])

From a result file to pandas and Astropy::

    import astropy.table

    nemo_reco.write_results(results, "tracks.h5")
    frame = nemo_reco.read_results("tracks.h5").to_pandas()
    table = astropy.table.Table.read("tracks.h5", path="tracks/gsf")

Units are metres, nanoseconds, GeV, radians and photoelectrons, and z points up. The public
interface is the names listed here and those of `nemo_reco.estimation`; submodules are private.
"""

import lazy_loader

# The names are loaded on first use, so that the command line starts without NumPy and Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("__version__", "estimation")]

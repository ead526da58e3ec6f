"""Fill the cache with the kernels that most tests need."""

import nemo_reco

events = nemo_reco.simulate(
    40, settings={"source": {"kind": "atmospheric-muons", "energy_min_gev": 1e4}}
)
nemo_reco.reconstruct(events, "gsf,likelihood", settings={"showers": True})

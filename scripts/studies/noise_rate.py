"""Resolution above 10 TeV against the noise rate, with the response model left as it is."""

from curves import Curves, parse_options

import nemo_reco

options = parse_options(__doc__)
curves = Curves("Noise per PMT (kHz)")
for rate_khz in (20, 100) if options.quick else (0, 20, 40, 100, 200):
    settings = {"noise_rate_hz": 1e3 * rate_khz, "source": {"energy_min_gev": 1e4}}
    n_events = 20 if options.quick else 1000
    events = nemo_reco.simulate(n_events, seed=5, settings=settings, jobs=options.jobs)
    results = nemo_reco.reconstruct(events, "gsf,likelihood,gsf-paper", jobs=options.jobs)
    for method in results.tracks:
        curves.add(method, rate_khz, results, method)
curves.draw(options.output)

"""Resolution against the distance between NEMO's towers, which is 140 m in the proposal.

Each detector is judged on the events that trigger it. For the effective area, which a wider
detector gains, pass the results to ``nemo_reco.write_report``.
"""

from curves import Curves, parse_options

import nemo_reco

options = parse_options(__doc__)
curves = Curves("Tower spacing (m)")
for spacing_m in (100, 180) if options.quick else (80, 110, 140, 180, 220):
    detector = nemo_reco.tower_detector(tower_spacing_m=spacing_m)
    n_events = 20 if options.quick else 1500
    events = nemo_reco.simulate(n_events, seed=6, detector=detector, jobs=options.jobs)
    results = nemo_reco.reconstruct(events, "gsf,likelihood", jobs=options.jobs)
    for method in results.tracks:
        curves.add(method, spacing_m, results, method)
curves.draw(options.output)

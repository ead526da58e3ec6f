"""Resolution of gsf-paper against the number of state components, for each reduction.

De Rosa and Petukhov find about 50 components enough.
"""

from curves import VAGUE_START, Curves, parse_options

import nemo_reco

options = parse_options(__doc__)
events = nemo_reco.simulate(20 if options.quick else 600, seed=1, jobs=options.jobs)
curves = Curves("State components", is_logarithmic=True)
for reduction in ("heaviest", "kullback-leibler", "resampling"):
    for count in (1, 5) if options.quick else (1, 2, 5, 10, 20, 50, 100):
        own = {"components": count, "reduction": reduction}
        # Clustering costs the square of the number for every hit, so take only the best hits.
        settings = {**VAGUE_START, "max_hits": 40, "gsf_paper": own}
        results = nemo_reco.reconstruct(events, "gsf-paper", settings=settings, jobs=options.jobs)
        curves.add(reduction, count, results, "gsf-paper")
curves.draw(options.output)

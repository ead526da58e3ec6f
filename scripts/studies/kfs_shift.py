"""Resolution of kfs against the mean delay that it assumes.

De Rosa and Petukhov find 20 ns best.
"""

from curves import VAGUE_START, Curves, parse_options

import nemo_reco

options = parse_options(__doc__)
events = nemo_reco.simulate(20 if options.quick else 2000, seed=2, jobs=options.jobs)
curves = Curves("Shift (ns)")
for shift_ns in (0, 20) if options.quick else (-10, 0, 5, 10, 15, 20, 30, 40):
    settings = {**VAGUE_START, "kalman": {"shift_ns": shift_ns}}
    results = nemo_reco.reconstruct(events, "kfs", settings=settings, jobs=options.jobs)
    curves.add("kfs", shift_ns, results, "kfs")
curves.draw(options.output)

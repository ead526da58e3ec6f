"""Resolution of gsf-paper against the number of Gaussians that describe the time residuals.

De Rosa and Petukhov use five. One calibration gives the histogram of the residuals, and each
mixture is fitted to that. To change the mixtures of gsf as well, which is much slower, call
``nemo_reco.calibrate(training, components=count)`` for each count.
"""

from dataclasses import replace

import numpy as np
from curves import VAGUE_START, Curves, parse_options
from sklearn.mixture import GaussianMixture

import nemo_reco

options = parse_options(__doc__)
training = nemo_reco.simulate(60 if options.quick else 500, seed=3, jobs=options.jobs)
events = nemo_reco.simulate(20 if options.quick else 2000, seed=4, jobs=options.jobs)
calibrated = nemo_reco.calibrate(training, methods="gsf")

histogram = calibrated.provenance["held_out"]["residuals"]
edges, counts = np.array(histogram["edges_ns"]), histogram["counts"]
residuals_ns = np.random.default_rng(0).uniform(edges[:-1].repeat(counts), edges[1:].repeat(counts))

curves = Curves("Gaussians in the mixture")
for count in (1, 5) if options.quick else (1, 2, 3, 4, 5):
    fit = GaussianMixture(
        count, covariance_type="spherical", tol=1e-5, max_iter=2000, random_state=0
    )
    fit.fit(residuals_ns[:, None])
    order = np.argsort(fit.covariances_)  # A model lists the narrowest first.
    mixture = calibrated.overall._replace(
        weight=fit.weights_[order],
        mean_ns=fit.means_[order, 0],
        sigma_ns=np.sqrt(fit.covariances_[order]),
    )
    model = replace(calibrated, overall=mixture)
    results = nemo_reco.reconstruct(
        events, "gsf-paper", model=model, settings=VAGUE_START, jobs=options.jobs
    )
    curves.add("gsf-paper", count, results, "gsf-paper")
curves.draw(options.output)

"""The scripts behind the figures in the docs."""

import accuracy
import numpy as np
from benchmark_peers import fit_with_filterpy, fit_with_iminuit
from helpers import batch_of

import nemo_reco
from nemo_reco.io.model_file import default_model
from nemo_reco.kernels.symmetric6 import SQUARE
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.reconstruction.fit.registry import FITTERS


def test_the_benchmarks_peers_solve_the_same_problem(muons):
    model = default_model("pmt10")
    settings = nemo_reco.ReconstructionSettings.of({"likelihood": {"starts": 1}})
    batch, _ = batch_of(muons[:8])
    starts = Findings(batch, model, settings).posterior("prefit").best
    problem = pose_problem(batch, starts, settings.updated({"max_hits": 100}))
    for method, peer, within in [
        ("ekf", fit_with_filterpy, 1e-4),  # our hits have single precision
        ("likelihood", fit_with_iminuit, 0.1),
    ]:
        ours, theirs = FITTERS[method](problem, model, settings), peer(problem, model, settings)
        sigma = np.sqrt(np.diagonal(ours.covariance[:, SQUARE], axis1=1, axis2=2))
        assert np.median(abs(ours.state - theirs.state)[:, :5] / sigma[:, :5]) < within


def test_the_search_finds_what_a_fit_from_the_truth_does(muons):
    ideal, ours = accuracy.from_truth_deg(muons), accuracy.angles_deg(nemo_reco.reconstruct(muons))
    assert np.mean(ours[ideal < 1] < 1) > 0.93
    assert np.median(ours) < 1.15 * np.median(ideal)

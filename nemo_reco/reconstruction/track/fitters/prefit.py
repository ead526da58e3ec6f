"""The search's own track, with the covariance that its hits would give."""

import numpy as np

from nemo_reco._support.symmetric5 import SQUARE, UPPER
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.problem import Fits, Problem
from nemo_reco.response.model import ResponseModel


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    covariance = np.linalg.inv(problem.information[:, SQUARE])
    return Fits(np.zeros((len(covariance), 5)), covariance[:, *UPPER])

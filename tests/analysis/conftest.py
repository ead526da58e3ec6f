import numpy as np
import pytest
from typer.testing import CliRunner

import nemo_reco
from nemo_reco._support.arrays import vector_columns
from nemo_reco.cli import app
from nemo_reco.tables.columns import track_table
from nemo_reco.tables.results import Results
from nemo_reco.telescope.coordinates import transverse_axes


@pytest.fixture(scope="session")
def command():
    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [str(word) for word in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.stderr if status else result.stdout

    return run


@pytest.fixture(scope="session")
def demo(command, tmp_path_factory):
    """The directory that the demo wrote, and what it printed."""
    directory = tmp_path_factory.mktemp("demo") / "out"
    return directory, command("demo", "-o", directory, "-n", 70, "-j", 1)


@pytest.fixture(scope="session")
def demo_results(demo):
    return nemo_reco.read_results(demo[0] / "events.reco.h5")


@pytest.fixture(scope="session")
def smeared():
    """Results whose errors are Gaussian, of known widths, and honestly stated."""

    def make(count, seed=0, tilt=1e-3, shift_m=0.5, method="gsf", metadata=None):
        rng = np.random.default_rng(seed)
        direction = rng.normal(size=(count, 3))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        position, energy = rng.uniform(-300, 300, (count, 3)), 10 ** rng.uniform(2, 7, count)
        axes, noise = np.stack(transverse_axes(direction), axis=1), rng.normal(size=(count, 6))
        fitted = direction + tilt * np.einsum("ni,nij->nj", noise[:, :2], axes)
        columns = {
            **vector_columns("dir", fitted / np.linalg.norm(fitted, axis=1, keepdims=True)),
            **vector_columns(
                "pos", position + shift_m * np.einsum("ni,nij->nj", noise[:, 2:4], axes)
            ),
            "time": noise[:, 4],
            "angular_error": tilt * np.sqrt(-2 * np.log(1 - 0.68)),
            "energy": energy * 10 ** (0.1 + 0.3 * noise[:, 5]),
            "selected": energy > 1e3,
        }
        truth = vector_columns("pos", position) | vector_columns("dir", direction)
        variances = np.diag([shift_m, shift_m, 1.0, tilt, tilt]) ** 2
        return Results(
            {method: track_table(np.arange(count), columns)},
            {method: np.tile(variances, (count, 1, 1))},
            {"event_id": np.arange(count)},
            truth | {"time": np.zeros(count), "energy": energy},
            seconds={"search": 2e-3 * count, method: 1e-3 * count},
            metadata=metadata or {},
        )

    return make

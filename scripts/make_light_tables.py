"""Remake data/light_<sensor>.npz with the photon Monte Carlo. Takes about two minutes."""

from nemo_reco._support.resources import bundled
from nemo_reco.simulation.light_tables import save, tabulate
from nemo_reco.telescope.geometry import SENSORS
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.water import Water

if __name__ == "__main__":
    for sensor in SENSORS:
        path = bundled(f"data/light_{sensor}.npz")
        save(tabulate(OpticalModule(like=sensor), Water()), path)
        print(f"wrote {path.name}")

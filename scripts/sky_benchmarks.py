"""Hold our sky coordinates against KM3NeT's benchmarks, and put KM3-230213A on the sky."""

import numpy as np
import pandas
from known_files import is_at_hand, locate

import nemo_reco
from nemo_reco._support.arrays import Array
from nemo_reco.telescope.coordinates import source_angles
from nemo_reco.telescope.sky import galactic

SITES = ("ARCA", "ORCA", "antares")
EVENT = "outside/km3-230213a/KM3-230213A_allhits.root"
ROTATION_DEG = 1.35
PUBLISHED_DIRECTION, PUBLISHED_UTC_S = np.array([0.986470, 0.163564, -0.011099]), 1676251007.728
PUBLISHED_SKY = np.radians([94.3, -7.8])


def apart_deg(one: tuple[Array, Array] | Array, other: tuple[Array, Array] | Array) -> Array:
    from astropy.coordinates import angular_separation

    return np.asarray(np.degrees(angular_separation(*one, *other)))


def misses_deg(site: str) -> dict[str, float]:
    """The largest in each table."""
    from astropy.coordinates import Angle

    found = {}
    for kind in ("coordinate_systems", "astro_objects"):
        rows = pandas.read_csv(locate(f"astro/{site}_{kind}_benchmark.csv"), comment="#")
        utc_s = (rows["date"] + "T" + rows["time"]).to_numpy("datetime64[s]").astype(float)
        zenith, azimuth = np.radians(rows[["zenith", "azimuth"]].T.values)
        ours = nemo_reco.sky_coordinates(zenith, azimuth, utc_s, site)
        ra, dec = (rows[name].tolist() for name in ("RA-J2000", "DEC-J2000"))
        theirs = (
            Angle(ra, "hourangle" if kind == "astro_objects" else "deg").rad,
            Angle(dec, "deg").rad,
        )
        found[kind] = apart_deg(ours, theirs).max()
        if "gal_lon" in rows:
            theirs = np.radians(rows[["gal_lon", "gal_lat"]].T.values)
            found["galactic"] = apart_deg(galactic(*ours), theirs).max()
    return found


def published_track_on_sky(rotation_deg: float) -> tuple[Array, Array]:
    angles = source_angles(PUBLISHED_DIRECTION)
    return nemo_reco.sky_coordinates(*angles, PUBLISHED_UTC_S, "arca", rotation_deg=rotation_deg)


def main() -> None:
    for site in SITES:
        print(site, {kind: f"{miss:.4f}°" for kind, miss in misses_deg(site).items()})
    places = {"published track": published_track_on_sky(ROTATION_DEG)}
    if is_at_hand(EVENT):
        settings = {"site": {"name": "arca", "rotation_deg": ROTATION_DEG}}
        (track,) = nemo_reco.reconstruct(
            nemo_reco.read_events(locate(EVENT)), settings=settings
        ).tracks["gsf"]
        places[f"gsf, stated error {np.degrees(track['angular_error']):.2f}°"] = (
            track["ra"],
            track["dec"],
        )
    for name, place in places.items():
        (ra, dec), miss = np.degrees(place), apart_deg(place, PUBLISHED_SKY)
        print(f"KM3-230213A, {name}: RA {ra:.3f}°, Dec {dec:.3f}°, {miss:.3f}° from the published")


if __name__ == "__main__":
    main()

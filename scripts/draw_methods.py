"""Draw the two figures of docs/methods.md: the light's geometry, and one step of the filter."""

from pathlib import Path

import numpy as np
from matplotlib.patches import Arc
from scipy.stats import norm

from nemo_reco.graphics.style import ALARM, GREY, colour_of, house_style, panels
from nemo_reco.telescope.cherenkov import SEA_WATER

IMAGES = Path(__file__).parents[1] / "docs/images"
BLUE = colour_of("gsf")


def geometry() -> None:
    figure, (axes,) = panels(1)
    angle = np.arccos(1 / SEA_WATER.phase_index)
    along, across = 7.0, 3.0
    emission = along - across / np.tan(angle)
    arrow = {"arrowstyle": "-|>", "linewidth": 2, "shrinkA": 0, "shrinkB": 6}
    axes.annotate("", (11.5, 0), (-0.5, 0), arrowprops=arrow | {"color": "black"})
    axes.annotate("", (along, across), (emission, 0), arrowprops=arrow | {"color": BLUE})
    axes.plot([1.2, 2.4, 4.1, 5.2, along], [0, 1.05, 3.9, 3.3, across], "--", color=ALARM)
    front = np.array([across + 1, 0, -1.3])
    tip = along + across * np.tan(angle)
    axes.plot(tip - abs(front) * np.tan(angle), front, color=BLUE, alpha=0.3, linewidth=5)
    axes.plot([along, along], [0, across], ":", color=GREY)
    axes.annotate("", (along, -0.5), (0, -0.5), arrowprops={"arrowstyle": "<->", "color": GREY})
    axes.add_patch(Arc((emission, 0), 2, 2, theta2=np.degrees(angle)))
    axes.plot([0, emission], [0, 0], "o", color="black")
    axes.plot(along, across, "o", color=GREY, markersize=15)
    for x, y, text, colour in [
        (0, 0.25, "$t_0$", "black"),
        (along / 2, -0.95, "$l$", "black"),
        (along + 0.25, across / 2 - 0.3, "$d$", "black"),
        (emission + 1.4, 0.35, r"$\theta_C$", "black"),
        (along + 0.75, across + 0.1, "PMT", "black"),
        (11, 0.25, "muon", "black"),
        (4.35, 1.65, "direct\nlight", BLUE),
        (2.2, 3, "scattered\nlight", ALARM),
        (9.9, 1.6, "front of\nthe light", BLUE),
    ]:
        axes.text(x, y, text, color=colour, ha="center", fontsize=12)
    axes.set(aspect=1, xlim=(-0.6, 11.6), ylim=(-1.6, 4.3))
    axes.set_axis_off()
    figure.savefig(IMAGES / "geometry.png")


def filter_step() -> None:
    """For one parameter, the time of the track, which a hit measures directly."""
    figure, (before, hit, after) = panels(3)
    time_ns, prior_ns, measured_ns = np.linspace(-30, 40, 700), 8.0, 12.0
    parts = {"direct": (0.5, 0.0, 2.0, BLUE), "scattered": (0.5, 20.0, 14.0, ALARM)}
    before.plot(time_ns, norm.pdf(time_ns, 0, prior_ns), color="black")
    children = {}
    for name, (share, mean_ns, sigma_ns, colour) in parts.items():
        density = share * norm.pdf(time_ns, mean_ns, sigma_ns)
        hit.fill_between(time_ns, density, color=colour, alpha=0.4, label=f"{name} light")
        likelihood = share * norm.pdf(measured_ns - time_ns, mean_ns, sigma_ns)
        children[colour] = likelihood * norm.pdf(time_ns, 0, prior_ns)
    total = np.trapezoid(sum(children.values()), time_ns)
    for (colour, child), name in zip(children.items(), parts, strict=True):
        label = f"if {name}: {np.trapezoid(child, time_ns) / total:.0%}"
        after.fill_between(time_ns, child / total, color=colour, alpha=0.4, label=label)
    after.plot(time_ns, sum(children.values()) / total, color="black")
    before.set(title="1. What is known so far", xlabel="Time of the track (ns)", ylabel="Density")
    hit.set(title="2. How late a hit can be", xlabel="Time residual (ns)")
    after.set(title=f"3. After a hit at +{measured_ns:g} ns", xlabel=before.get_xlabel())
    for axes in (before, hit, after):
        axes.set(ylim=(0, 0.13), yticks=[])
    hit.legend()
    after.legend()
    figure.savefig(IMAGES / "filter.png")


if __name__ == "__main__":
    with house_style():
        geometry()
        filter_step()

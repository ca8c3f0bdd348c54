"""Draw docs/method.png: what screening does to the CMB, the two legs, and the rings."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from daskscreen.physics.apertures import RADII
from daskscreen.physics.filters import Filters
from daskscreen.physics.spectra import cmb
from daskscreen.physics.units import ARCMIN

# The sky is SIZE pixels of PIXEL arcmin, of which the middle SHOWN arcmin are drawn.
SIZE, PIXEL, SHOWN, TAU, SIGMA = 1024, 0.5, 80, 0.4, 1.3


def main():
    offsets = (np.arange(SIZE) - SIZE / 2) * PIXEL
    y, x = np.meshgrid(offsets, offsets, indexing="ij")
    frequencies = 2 * np.pi * np.fft.fftfreq(SIZE, PIXEL * ARCMIN)
    ell = np.hypot(frequencies[:, None], frequencies)

    def filtered(values, window):
        return np.fft.ifft2(np.fft.fft2(values) * window).real

    white = np.random.default_rng(3).normal(size=ell.shape) / (PIXEL * ARCMIN)
    sky = filtered(white, np.sqrt(np.interp(ell, np.arange(30_001), cmb(30_000))) * (ell > 100))
    inner = np.where(np.maximum(abs(x), abs(y)) < SHOWN / 2 - 10, sky, 0)
    halos = [(x.flat[at], y.flat[at]) for at in (inner.argmax(), inner.argmin())]
    tau = sum(TAU * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * SIGMA**2)) for a, b in halos)
    sky = sky * np.exp(-tau)
    panels = {
        "The CMB behind two halos": (sky, 250),
        "Its large scales, $T_L$": (filtered(sky, Filters().large(ell)), 250),
        "Its small scales, $T_S$": (filtered(sky, Filters().small(ell)), 25),
    }
    figure = Figure((11, 3.1), layout="constrained")
    for ax, (title, (values, most)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        style = {"cmap": "RdBu_r", "vmin": -most, "vmax": most, "origin": "lower"}
        image = ax.imshow(
            values, extent=2 * [offsets[0] - PIXEL / 2, offsets[-1] + PIXEL / 2], **style
        )
        figure.colorbar(image, ax=ax, label="µK")
        ax.set(
            title=title, xlabel="arcmin", xlim=(-SHOWN / 2, SHOWN / 2), ylim=(-SHOWN / 2, SHOWN / 2)
        )
        for halo in halos:
            for radius in RADII[2::2] if most < 100 else RADII[-1:]:
                ax.add_patch(Circle(halo, radius, fill=False, linewidth=0.5))
    figure.savefig(Path(__file__).parents[1] / "docs/method.png", dpi=110)


if __name__ == "__main__":
    main()

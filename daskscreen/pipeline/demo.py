"""A first stack, on a sky that is simulated on the spot."""

import xarray as xr

from daskscreen.io.outputs import check_folder
from daskscreen.io.paths import PathLike
from daskscreen.physics.halos import TAU_PEAK
from daskscreen.physics.spectra import experiment
from daskscreen.pipeline import simulate, stack

EXAGGERATION = 100
DENSITY = 0.1


def demo(out: PathLike, *, overwrite: bool = False, seed: int = 0) -> xr.Dataset:
    """Simulate a screened 10° patch as files in `out`, stack those files, and plot the result."""
    folder = check_folder(out, (*simulate.OUTPUTS, *stack.OUTPUTS), overwrite)
    tau = EXAGGERATION * TAU_PEAK
    simulate.simulate(folder, overwrite=overwrite, tau_peak=tau, density=DENSITY, seed=seed)
    result = stack.stack(
        folder / "map.fits",
        folder / "catalog.parquet",
        scratch=folder / "scratch",
        beam=experiment("act").beam,
        fit=True,
        tau_peak=tau,
    )
    result.attrs["title"] = f"Simulated sky, with τ exaggerated {EXAGGERATION} times"
    stack.write_outputs(result, folder, overwrite)
    return result

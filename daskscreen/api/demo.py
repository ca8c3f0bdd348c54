"""A first stack, on a sky that is simulated on the spot."""

import xarray as xr

from daskscreen.api import simulate, stack
from daskscreen.api.reports import check_outputs, write_outputs
from daskscreen.display.notebook import with_progress
from daskscreen.physics.halos import TAU_PEAK
from daskscreen.physics.spectra import experiment
from daskscreen.storage.locations import PathLike
from daskscreen.storage.outputs import check_folder

EXAGGERATION = 100
DENSITY = 0.1


@with_progress
def demo(
    out: PathLike, *, overwrite: bool = False, seed: int = 0, analysis: str | None = None
) -> xr.Dataset | None:
    """Simulate a screened 10° patch as files, stack those files, and plot the result.

    Parameters
    ----------
    out : path
        The folder to write in.
    overwrite : bool, default False
        Replace an earlier output.
    seed : int, default 0
        Seeds the sky.
    analysis : str, optional
        Only write the practice files of a worked analysis: "act-desi" or "act-unwise".

    Returns
    -------
    xarray.Dataset
        The result of `stack`, with a fit; or None for an `analysis`.

    Examples
    --------
    >>> ds.demo("demo")["amplitude"].dims
    ('estimator',)
    """
    if analysis is not None:
        from daskscreen.api.practice import write_practice

        write_practice(analysis, out, overwrite, seed=seed)
        return None
    folder = check_outputs(check_folder(out, simulate.OUTPUTS, overwrite), overwrite)
    tau = EXAGGERATION * TAU_PEAK
    simulate.simulate(folder, overwrite=overwrite, tau_peak=tau, density=DENSITY, seed=seed)
    files, beam = (folder / "map.fits", folder / "catalog.parquet"), experiment("act").beam
    result = stack.stack(*files, scratch=folder / "scratch", beam=beam, fit=True, tau_peak=tau)
    result.attrs["title"] = f"Simulated sky, with τ exaggerated {EXAGGERATION} times"
    write_outputs(result, folder, overwrite)
    return result

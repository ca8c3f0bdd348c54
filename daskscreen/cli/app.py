"""The commands. Each is one public function, and a report of what it returned."""

import functools
import gc
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import daskscreen as ds
from daskscreen.cli.flags import Command, GroupedCommand, add_flags
from daskscreen.cli.session import prepare_process, session
from daskscreen.cli.terminal import say, show, show_command
from daskscreen.display import tables
from daskscreen.display.blocks import Facts
from daskscreen.errors import refuse_if
from daskscreen.options import Options, commands

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)

Map = Annotated[
    str,
    typer.Argument(metavar="MAP", help="A FITS image, a HEALPix file, a .zarr store, or a URL."),
]
Catalogs = Annotated[
    list[str],
    typer.Argument(
        metavar="CATALOG...",
        help="FITS, parquet, HDF5 or text tables: files, folders, globs or URLs.",
    ),
]
Store = Annotated[str, typer.Argument(metavar="OUT.zarr", help="The store to write.")]
Anything = Annotated[
    str, typer.Argument(metavar="PATH", help="A map, legs, a catalog, a result or fit.zarr.")
]
NewStore = Annotated[str, typer.Option("--out", metavar="OUT.zarr", help="The store to write.")]
Folder = Annotated[str, typer.Option("--out", metavar="DIR", help="The folder to write in.")]


def command(
    groups: Sequence[type[Options]] = (), own: str = "overwrite", common: str = ""
) -> Callable[[Command], Command]:
    """A command with flags for these groups, and for its function's `own` arguments.

    Its help begins with the `common` options.
    """

    def register(function: Command) -> Command:
        @functools.wraps(function)
        def run(**options: Any) -> None:
            with session(options):
                function(**{name: value for name, value in options.items() if value is not None})

        add_flags(run, groups, common.split(), own.split())
        return app.command(cls=GroupedCommand)(run)

    return register


def _show_version(asked: bool) -> None:
    if asked:
        say(f"daskscreen {ds.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Measure the gas around galaxies by stacking the patchy screening of the CMB.

    \b
    Start with:  daskscreen demo --out demo
    Then:        daskscreen stack MAP CATALOG --out DIR
    """


@command()
def demo(
    out: Folder,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the sky. Default: 0.")] = 0,
    analysis: Annotated[
        str | None,
        typer.Option(
            metavar="act-desi|act-unwise", help="Only write this worked analysis's practice files."
        ),
    ] = None,
    **options: Any,
) -> None:
    """Simulate a screened sky, stack it and plot it.

    It needs no download.
    """
    result, folder = ds.demo(out, seed=seed, analysis=analysis, **options), out.rstrip("/")
    if result is None:
        say(f"Wrote the files in {folder}. Go on there, with the manual's analyses/{analysis}.md.")
        return
    show(tables.of_result(result))
    say("")
    say(
        "An amplitude of 1 is the τ that was simulated. The profile dips below zero because the "
        f"map is high-pass filtered. The plot is {folder}/profile.png. The same stack, by hand:"
    )
    words = [f"{folder}/map.fits", f"{folder}/catalog.parquet", "--out", f"{folder}/again"]
    words += ["--beam", result.attrs["beam"], "--fit", "--tau-peak", result.attrs["tau_peak"]]
    show_command(f"daskscreen stack {shlex.join(map(str, words))}")


@command(
    commands.STACK,
    own="scratch overwrite",
    common="beam filters estimator mask ivar mask_sources where weight radii covariance null fit",
)
def stack(sky: Map, catalog: Catalogs, out: Folder, **options: Any) -> None:
    """Stack a map on a catalog: a τ profile, errors and plots.

    The map is split into two legs: its large scales, T_L, and its small ones, T_S. T_S is averaged
    in rings around each object, and the objects are added up, weighted by T_L. This command does
    every step itself, so the files need no importing or filtering first.

    \b
    Examples, for τ and for tSZ:
      daskscreen stack act.fits galaxies.fits --out tau \\
          --mask mask.fits --beam 1.6 --filters hardened
      daskscreen stack act.fits galaxies.fits --out tsz --estimator mean
    """
    show(tables.of_result(ds.stack(sky, _one_or_all(catalog), out=out, **options)))
    say(f"Wrote result.zarr, the tables, the plots and run.toml in {out}.")


@command(commands.FIT, common="joint halo model free estimator")
def fit(
    result: Annotated[
        list[str],
        typer.Argument(
            metavar="RESULT...", help="The folder that stack wrote, or with --joint several."
        ),
    ],
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="A folder for the table and the plot.")
    ] = None,
    **options: Any,
) -> None:
    """Fit a model to a stack: its amplitude, width or slope.

    It gives errors, χ², the 95% upper limit, the integral of τ and the gas mass. It needs neither
    the map nor the catalog, but the stack must have had --beam.

    \b
    Examples:
      daskscreen fit out --halo 2e13,0.55 --free amplitude,slope --out out
      daskscreen fit north south --joint
    """
    show(tables.of_fit(ds.fit(result, out=out, **options)))
    wrote = f"Wrote fit.ecsv, fit.zarr and the plot in {out}."
    say("Give --out DIR to save this with a plot." if out is None else wrote)


@command(commands.IMPORT_MAP)
def import_map(sky: Map, out: Store, **options: Any) -> None:
    """Store a map with its mask, noise and beam, for reuse.

    This is optional. Give the store, which is chunked zarr, as the MAP of later commands.

    \b
    Example:
      daskscreen import-map act.fits act.zarr --mask mask.fits --beam 1.6
    """
    ds.import_map(sky, out, **options)
    _show_written(out)


@command(commands.IMPORT_CATALOG)
def import_catalog(
    catalog: Catalogs,
    out: Annotated[str, typer.Argument(metavar="OUT.parquet", help="The folder to write.")],
    **options: Any,
) -> None:
    """Store a catalog as parquet, in sky order.

    This is optional. It saves later commands from reading and sorting a large catalog again.

    \b
    Example:
      daskscreen import-catalog galaxies.fits sorted.parquet --where "z > 0.4"
    """
    ds.import_catalog(_one_or_all(catalog), out, **options)
    _show_written(out)


@command(commands.FILTER, own="scratch overwrite", common="beam filters mask ivar mask_sources")
def filter(sky: Map, out: Store, **options: Any) -> None:
    """Split a map into its large and small scales, for reuse.

    This is optional. The store holds the two legs, T_L and T_S. Give it as the MAP of stack or
    photometry, which then skip the filtering.

    \b
    Example:
      daskscreen filter act.fits legs.zarr --beam 1.6 --filters hardened
    """
    ds.filter_map(sky, out, **options)
    _show_written(out)


@command(
    commands.PHOTOMETRY,
    own="scratch overwrite",
    common="beam filters estimator mask ivar mask_sources where radii",
)
def photometry(
    sky: Map,
    catalog: Catalogs,
    out: Annotated[str, typer.Option(metavar="ROWS.parquet", help="The parquet folder to write.")],
    **options: Any,
) -> None:
    """Write each object's aperture values.

    A row has the catalog's columns; t_large, the map's large scales (T_L) at the object; t_small_0
    and so on, its small scales (T_S) in each ring; stack_weight; and status. With lensing-safe,
    product_ti_0 and so on replace the t_small columns.

    \b
    Example:
      daskscreen photometry act.fits galaxies.fits --out rows.parquet
    """
    rows = ds.photometry(sky, _one_or_all(catalog), out=out, **options)
    counts = rows["status"].value_counts().compute()
    show([Facts({str(status): f"{count:,}" for status, count in counts.items() if count})])
    say(f"Wrote {counts.sum():,} rows to {out}.")


@command(
    commands.SIMULATE, common="ra_range dec_range experiment sample density halo tau_peak seed"
)
def simulate(out: Folder, **options: Any) -> None:
    """Simulate a screened CMB map and its halos' catalog.

    \b
    Example:
      daskscreen simulate --out sim --ra-range 0,5 --dec-range 0,5
    """
    truth = ds.simulate(out, **options)
    optional = {"depth_contrast": "ivar.fits", "holes": "mask.fits", "sources": "sources.ecsv"}
    extra = "".join(f"{file}, " for option, file in optional.items() if truth[option])
    say(
        f"Wrote map.fits, catalog.parquet ({truth['n_objects']:,} objects), {extra}spectrum.txt "
        f"and truth.json in {out}."
    )


@command(commands.RECONSTRUCT, own="scratch overwrite", common="beam estimator mask lmax catalog")
def reconstruct(sky: Map, out: NewStore, **options: Any) -> None:
    """Make a τ map with the quadratic estimator.

    It needs the map's beam. With --catalog, it also fits and plots the cross-spectrum of τ with
    those objects.

    \b
    Example:
      daskscreen reconstruct act.fits --out tau.zarr --beam 1.6
    """
    tau = ds.reconstruct(sky, out=out, **options)
    _show_written(out)
    show([*tables.of_checks(tau), *tables.of_cross_spectrum(tau)])
    if "amplitude" in tau.attrs:
        say(f"The plot is {out.rstrip('/').removesuffix('.zarr')}.{tau.plot_format[0]}.")


@command(commands.FORECAST, common="experiment sample halo filters estimator")
def forecast(out: Folder, **options: Any) -> None:
    """Forecast the SNR and biases of a CMB and a galaxy survey.

    With no options, it covers every built-in experiment and sample.

    \b
    Example:
      daskscreen forecast --out forecast --experiment so --halo 2e13,0.55
    """
    show(tables.of_forecast(ds.forecast(out=out, **options)))
    say(f"Wrote forecast.csv, biases.csv and the plot in {out}.")


@command(commands.INFO, own="")
def info(path: Anything, **options: Any) -> None:
    """Say what a map, a catalog, a result or a fit holds."""
    show(ds.info(path, **options).blocks)


def _show_written(out: str) -> None:
    show([Facts(ds.info(out))])
    say(f"Wrote {out}.")


def _one_or_all(sources: list[str]) -> str | list[str]:
    if len(sources) == 1:
        return sources[0]
    for word in sources:
        refuse_if(
            re.fullmatch(r"[\w,-]+|[\d.,]+", word) and not Path(word).exists(),
            f"'{word}' was taken for a catalog, and there is no such file. If it belongs to an "
            "option, join the values with commas and no spaces, as in --radii 1,2,3.",
        )
    return sources


def main() -> None:
    prepare_process()
    # Importing the libraries makes millions of objects and no garbage. Searching them for some,
    # on the way in and on the way out, would take a fifth of a short run.
    gc.set_threshold(200_000)
    try:
        app()
    finally:
        gc.freeze()

"""The commands. Each is one public function, and a report of what it returned."""

import functools
import gc
from collections.abc import Callable
from typing import Annotated, Any

import typer

import daskscreen as ds
from daskscreen.cli import tables
from daskscreen.cli.flags import Command, OutputOptions, RunOptions, ScratchOptions, add_flags
from daskscreen.cli.session import exit_on_terminate, session
from daskscreen.options import Options, commands

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)

Map = Annotated[
    str, typer.Argument(metavar="MAP", help="A FITS or HEALPix map, or a store, or its URL.")
]
Catalogs = Annotated[
    list[str], typer.Argument(metavar="CATALOG...", help="Table files, folders, globs or URLs.")
]
Store = Annotated[str, typer.Argument(metavar="OUT.zarr", help="The store to write.")]
Folder = Annotated[str, typer.Option("--out", metavar="DIR", help="The folder to write in.")]


def command(*groups: type[Options]) -> Callable[[Command], Command]:
    def register(function: Command) -> Command:
        @functools.wraps(function)
        def run(**options: Any) -> None:
            with session(options):
                function(**{name: value for name, value in options.items() if value is not None})

        add_flags(run, (*groups, RunOptions))
        return app.command()(run)

    return register


def _show_version(asked: bool) -> None:
    if asked:
        tables.say(f"daskscreen {ds.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Measure the gas around galaxies by stacking the patchy screening of the CMB.

    Start with: daskscreen demo --out demo
    """


@command(OutputOptions)
def demo(
    out: Folder, seed: Annotated[int, typer.Option(help="Seeds the sky.")] = 0, **options: Any
) -> None:
    """Simulate a screened sky, stack it and plot it. Needs no download."""
    tables.show_result(ds.demo(out, seed=seed, **options))
    tables.say(f"The plot is {out}/profile.png. The same stack, by hand:")
    tables.say(f"  daskscreen stack {out}/map.fits {out}/catalog.parquet --out {out}/again")


@command(*commands.STACK, ScratchOptions, OutputOptions)
def stack(sky: Map, catalog: Catalogs, out: Folder, **options: Any) -> None:
    """Go from a map and a catalog to a τ profile, with errors and a plot."""
    tables.show_result(ds.stack(sky, _one_or_all(catalog), out=out, **options))
    tables.say(f"Wrote result.zarr, profile.ecsv and the plots in {out}.")


@command(*commands.IMPORT_MAP, OutputOptions)
def import_map(sky: Map, out: Store, **options: Any) -> None:
    """Store a map, with its mask, noise and beam, as chunked zarr."""
    ds.import_map(sky, out, **options)
    tables.show_facts(ds.info(out))


@command(*commands.IMPORT_CATALOG, OutputOptions)
def import_catalog(
    catalog: Catalogs,
    out: Annotated[str, typer.Argument(metavar="OUT.parquet", help="The folder to write.")],
    **options: Any,
) -> None:
    """Store a catalog as parquet, in sky order."""
    ds.import_catalog(_one_or_all(catalog), out, **options)
    tables.show_facts(ds.info(out))


@command(*commands.FILTER, ScratchOptions, OutputOptions)
def filter(sky: Map, out: Store, **options: Any) -> None:
    """Split a map into its large- and small-scale legs, which then stand in for it."""
    ds.filter_map(sky, out, **options)
    tables.show_facts(ds.info(out))


@command(*commands.PHOTOMETRY, ScratchOptions, OutputOptions)
def photometry(
    sky: Map,
    catalog: Catalogs,
    out: Annotated[str, typer.Option(metavar="ROWS.parquet", help="The parquet folder to write.")],
    **options: Any,
) -> None:
    """Write each object's aperture values."""
    rows = ds.photometry(sky, _one_or_all(catalog), out=out, **options)
    counts = rows["status"].value_counts().compute()
    tables.show_facts({str(status): f"{count:,}" for status, count in counts.items() if count})
    tables.say(f"Wrote {counts.sum():,} rows to {out}.")


@command(*commands.SIMULATE, OutputOptions)
def simulate(out: Folder, **options: Any) -> None:
    """Simulate a CMB map that halos screen, and their catalog."""
    truth = ds.simulate(out, **options)
    tables.say(
        f"Wrote map.fits, catalog.parquet ({truth['n_objects']:,} objects), spectrum.txt and "
        f"truth.json in {out}."
    )


@command(*commands.RECONSTRUCT, ScratchOptions, OutputOptions)
def reconstruct(
    sky: Map,
    out: Annotated[str, typer.Option(metavar="OUT.zarr", help="The store to write.")],
    **options: Any,
) -> None:
    """Make a τ map with the quadratic estimator."""
    tau = ds.reconstruct(sky, out=out, **options)
    tables.show_facts(ds.info(out))
    if "amplitude" in tau.attrs:
        tables.say(
            f"Amplitude of the cross-spectrum: {tau.amplitude:.3g} ± {tau.amplitude_error:.2g}, "
            "against an assumed τ whose default came from a detection since withdrawn. "
            f"The plot is {out.rstrip('/').removesuffix('.zarr')}.png."
        )


@command(*commands.FORECAST, OutputOptions)
def forecast(out: Folder, **options: Any) -> None:
    """Forecast the SNR and the biases for a CMB experiment and a galaxy sample."""
    tables.show_forecast(ds.forecast(out=out, **options))
    tables.say(f"Wrote forecast.csv, biases.csv and forecast.png in {out}.")


@command(*commands.INFO)
def info(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="A file, a store or an output folder.")
    ],
    **options: Any,
) -> None:
    """Say what a map, a catalog or a result holds."""
    facts = ds.info(path, **options)
    tables.show_facts(facts)
    if facts["kind"] == "result":
        tables.show_result(ds.open_result(path))


def _one_or_all(sources: list[str]) -> str | list[str]:
    return sources[0] if len(sources) == 1 else sources


def main() -> None:
    exit_on_terminate()
    # Importing the libraries makes millions of objects and no garbage. Searching them for some,
    # on the way in and on the way out, would take a fifth of a short run.
    gc.set_threshold(200_000)
    try:
        app()
    finally:
        gc.freeze()

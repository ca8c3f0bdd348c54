"""Results as tables in the terminal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from daskscreen.errors import plain

console = Console(markup=False, emoji=False, highlight=False)


def say(text: str, style: str | None = None) -> None:
    console.print(plain(text), style=style, soft_wrap=True)


def show_facts(facts: Mapping[str, Any]) -> None:
    width = max(map(len, facts))
    for name, fact in facts.items():
        text = ", ".join(map(str, fact)) if isinstance(fact, list) else str(fact)
        say(f"{name:<{width}}  {text}")


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(plain(name), justify="right", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    say(title, "bold")
    console.print(table)


def show_result(result: Any) -> None:
    estimators = [result.sel(estimator=name) for name in result["estimator"].values]
    header, columns = ["outer radius"], [[f"{r:.3f}′" for r in result["radius"].values]]
    for own in estimators:
        size = float((abs(own["profile"]) + own["error"].fillna(0)).fillna(0).max())
        power = math.floor(math.log10(size)) if 0 < size < 0.1 else 0
        unit = " ".join(filter(None, [f"1e{power}" if power else "", own["unit"].item()]))
        header.append(f"{own['estimator'].item()} [{unit}]" if unit else own["estimator"].item())
        pairs = zip(own["profile"].values / 10**power, own["error"].values / 10**power, strict=True)
        columns.append([f"{value:.3f} ± {error:.3f}" for value, error in pairs])
    title = result.attrs.get("title", "Stacked profile")
    show_table(f"{title} ({result.attrs['covariance']} errors)", header, zip(*columns, strict=True))

    counts = zip(result["reason"].values, result["n_dropped"].values, strict=True)
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in counts if count) or "none"
    say(
        f"Used {result['n_used'].item():,} of {result['n_input'].item():,} rows; dropped {dropped}."
    )
    for own in estimators:
        name = own["estimator"].item()
        say(f"{name}: {_significance(own, '')}")
        for number in range(result.sizes.get("bin", 0)):
            part = own.isel(bin=number)
            edges = f"{part['bin_low']:g} ≤ {result.attrs['split_by']} < {part['bin_high']:g}"
            say(f"  {edges}, {part['split_n_used']:,} objects: {_significance(part, 'split_')}")
        for null in result.attrs["null"]:
            say(f"  null test, {null}: {_significance(own.sel(null=null), 'null_')}")
    if "caution" in result.attrs:
        say(f"Caution: {result.attrs['caution']}", "yellow")


def show_forecast(table: Any) -> None:
    """SNRs with and without clustering, then the biases."""
    experiments = list(dict.fromkeys(table["experiment"]))
    cells: dict[tuple[str, str], dict[tuple[str, bool], Any]] = {}
    for row in table.itertuples():
        key = row.sample, f"{row.estimator} {row.lmax}"
        cells.setdefault(key, {})[row.experiment, row.clustering] = row
    header = ["sample", "estimator", *experiments]
    order = sorted(cells, key=lambda key: list(table["sample"]).index(key[0]))
    snrs = [
        [
            *key,
            *(
                f"{cells[key][e, True].snr:.3g} ({cells[key][e, False].snr:.3g})"
                for e in experiments
            ),
        ]
        for key in order
    ]
    show_table("SNR with clustering (and without)", header, snrs)
    if "snr_simulated" in table:
        for row in table.dropna(subset="snr_simulated").itertuples():
            say(
                f"Simulations give {row.snr_simulated:.3g} ± {row.snr_simulated_error:.2g} for "
                f"{row.estimator} {'with' if row.clustering else 'without'} clustering."
            )
    first = [key for key in order if key[0] == order[0][0]]
    for bias in ("lensing", "tsz_low", "tsz_high"):
        rows = [
            [*key, *(f"{getattr(cells[key][e, True], bias):z.1%}" for e in experiments)]
            for key in first
        ]
        show_table(f"Bias of the amplitude: {bias}", header, rows)
    say(f"Caution: {table.attrs['caution']}", "yellow")


def _significance(own: Any, prefix: str) -> str:
    def value(name: str) -> Any:
        return own[prefix + name].item()

    if value("withheld"):
        return value("withheld")
    text = f"χ² = {value('chi2'):.1f} on {value('n_modes'):.0f} modes, p = {value('pte'):.2g}"
    if prefix == "null_":
        return text
    text += f", SNR = {value('snr'):.1f}"
    if "amplitude" in own:
        text += (
            f"; amplitude {value('amplitude'):.3g} ± {value('amplitude_error'):.2g}"
            f" (χ² = {value('fit_chi2'):.1f}, p = {value('fit_pte'):.2g})"
        )
    return text

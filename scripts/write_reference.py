"""Write docs/reference.md from the public functions and their options."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import daskscreen as ds
from daskscreen.cli.flags import help_of, metavar_of, running
from daskscreen.options import commands, flag

PAGE = Path(__file__).parents[1] / "docs/reference.md"
USAGE = {
    "demo": ("demo --out DIR [--seed N]", ()),
    "stack": ("stack MAP CATALOG... --out DIR", commands.STACK),
    "fit": ("fit RESULT... [--out DIR]", commands.FIT),
    "import_map": ("import-map MAP OUT.zarr", commands.IMPORT_MAP),
    "import_catalog": ("import-catalog CATALOG... OUT.parquet", commands.IMPORT_CATALOG),
    "filter_map": ("filter MAP OUT.zarr", commands.FILTER),
    "photometry": ("photometry MAP CATALOG... --out ROWS.parquet", commands.PHOTOMETRY),
    "simulate": ("simulate --out DIR", commands.SIMULATE),
    "reconstruct": ("reconstruct MAP --out OUT.zarr", commands.RECONSTRUCT),
    "forecast": ("forecast --out DIR", commands.FORECAST),
    "info": ("info PATH", commands.INFO),
    "open_map": ("", commands.IMPORT_MAP),
    "open_catalog": ("", commands.IMPORT_CATALOG),
    "open_result": ("", ()),
    "expected_profile": ("", ()),
    "log_likelihood": ("", ()),
    "from_profile": ("", ()),
    "mean_profile": ("", commands.INFO),
    **{name: ("", ()) for name in ds.__all__ if name.startswith("plot_")},
    "plot_sky": ("", commands.PHOTOMETRY),
    "to_ndmap": ("", ()),
}
HEAD = """# Command and API reference

Each command is one function of `daskscreen`. A flag such as `--n-sims` is the keyword `n_sims`;
only `--workers`, `--scheduler` and `--quiet` have none.
Where a flag takes a file, Python also takes the object that it would hold, and where it takes
numbers joined by commas, a sequence. Functions run on the active dask `Client`, or else on threads.
On Python 3.11, call them from one thread at a time: dask can deadlock while two threads optimise
dataframes.

A mistake raises `InputError`, and a command then exits with status 2. A doubt is an `InputWarning`.
Guesses go to the logger `daskscreen`, at the level INFO, and a [notebook](notebooks.md) shows them.
"""


def as_markdown(function):
    """A docstring's summary, its parameters and what it returns."""
    summary, parameters, returns, _ = re.split(r"\n\n\w+\n-+\n", inspect.getdoc(function))
    entries = re.split(r"\n(?! )", f"{parameters}\nreturns : {returns}")
    rows = (re.match(r"(\w+) : (.*)\n([\s\S]*)", entry).groups() for entry in entries)
    items = (f"- `{name}` ({kind}): {' '.join(text.split())}" for name, kind, text in rows)
    return "\n".join([summary, "", *items, ""])


def page():
    lines, groups = [HEAD], {}
    for name, (usage, own) in USAGE.items():
        function = inspect.unwrap(getattr(ds, name))
        signature = inspect.signature(function)
        bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        lines += [f"## {name}\n", *([f"    daskscreen {usage}"] if usage else [])]
        lines += [f"    ds.{name}{inspect.Signature(bare)}\n", as_markdown(function)]
        if own:
            titles = (group.title for group in own)
            links = (f"[{title}](#{title.lower().replace(' ', '-')}-options)" for title in titles)
            lines.append(f"Options: {', '.join(links)}.\n")
        groups |= {group.title: fields(group) for group in own}
    groups["Running"] = running("scratch", "overwrite")
    for title, entries in groups.items():
        lines += [f"## {title} options\n", "| flag | |\n|---|---|"]
        for entry in entries:
            word = f"{flag(entry.name)} {metavar_of(entry)}".strip()
            lines.append(
                "| `{}` | {} |".format(*(s.replace("|", r"\|") for s in (word, help_of(entry))))
            )
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page())

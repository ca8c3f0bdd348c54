import logging
import pickle
import re
from dataclasses import fields

import pytest

import daskscreen as ds
from daskscreen.errors import (
    SWITCHES,
    InputError,
    InputWarning,
    in_python,
    log,
    warn,
    without_secrets,
)
from daskscreen.options import Options, commands, flag


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://me:word@host:8/a.fits?Signature=x&Key=y", "https://host:8/a.fits?***"),
        (
            "see http://token@host/a?abc, or ftp://me:w@rd@host/b.",
            "see http://host/a?***, or ftp://host/b.",
        ),
        ("s3://KEY:se/cr+et@bucket/a", "s3://bucket/a"),
        ("az://box/a.fits?sv=1&sig=x%3D: gone", "az://box/a.fits?***: gone"),
        ("simplecache::https://me:word@host/a", "simplecache::https://host/a"),
        ("url='HTTP://host/a?token=x')", "url='HTTP://host/a?***')"),
        ("s3://bucket/part-?.parquet", None),
        ("http://host:8000/maps@v2/a.fits", None),
        ("Is it at http://host/a? Ask me@home.", None),
        ("/data/a:b@c?d=e", None),
    ],
)
def test_a_url_loses_its_secrets_and_nothing_else(text, shown):
    assert without_secrets(text) == (shown or text)
    assert without_secrets(without_secrets(text)) == (shown or text)


def test_errors_warnings_and_notes_are_one_line_without_secrets(caplog):
    text, shown = "http://me:word@host/a?sig=x has z\nrows 9", "http://host/a?*** has z\\nrows 9"
    assert str(pickle.loads(pickle.dumps(InputError(text)))) == shown
    with pytest.warns(InputWarning) as seen:
        warn(text)
    with caplog.at_level(logging.INFO, "daskscreen"):
        log.info("%s", text)
    assert [str(seen[0].message), *caplog.messages] == [shown, shown]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Give --mask-sources 6, or mask it.", "Give `mask_sources=6`, or mask it."),
        ("Give --mask-threshold 0.99.", "Give `mask_threshold=0.99`."),
        ("Use --filters lensing-safe.", 'Use `filters="lensing-safe"`.'),
        ("--radii (2.0, 1.0): give", "`radii=(2.0, 1.0)`: give"),
        ("--beam describes it (--frame)", "`beam` describes it (`frame`)"),
        (
            "give --fit --kappa, or --no-ivar-weights",
            "give `fit=True, kappa`, or `ivar_weights=False`",
        ),
        ("Pass --ra DE --dec RA.", 'Pass `ra="DE", dec="RA"`.'),
        ("--frame galactic, fk4 or icrs", '`frame="galactic"`, `"fk4"` or `"icrs"`'),
        ("within --bounds 0.5,12. If", "within `bounds=(0.5, 12)`. If"),
        ("Name --ra and --dec.", "Name `ra` and `dec`."),
        ("Give it with import-map --beam.", "Give it with `ds.import_map(beam=…)`."),
        ("Run filter again", "Run `ds.filter_map` again"),
        ("--where 'a --fit' keeps none", "`where='a --fit'` keeps none"),
        ("The map's --beam and the maps' --unit", "The map's `beam` and the maps' `unit`"),
        ("--compare mean.fits: no", "`compare` mean.fits: no"),
        ("--mask-catalog 2mass.csv", "`mask_catalog` 2mass.csv"),
        ("a--beam.fits, --mask.fits, /a/--fit, --fit/a, /import-map/a, import-map.zarr", None),
        ("""Its columns: 'x --fit y', "it's --fit", '--'.""", None),
    ],
)
def test_python_names_keywords_and_leaves_the_users_words(text, shown):
    assert in_python(text) == (shown or text)
    assert in_python(in_python(text)) == (shown or text)


def test_every_switch_and_choice_of_a_stack_reads_as_python():
    switches = {
        flag(entry.name)[2:]
        for group in Options.__subclasses__()
        for entry in fields(group)
        if entry.type in (bool, bool | None)
    }
    assert switches - {"quiet"} == set(SWITCHES.split("|"))
    for entry in (e for group in commands.STACK for e in fields(group) if e.name != "plot_format"):
        for choice in entry.metadata["choices"]:
            assert in_python(f"{flag(entry.name)} {choice}") == f'`{entry.name}="{choice}"`'


def test_a_message_keeps_its_flags_for_the_terminal_and_a_warning_points_to_the_caller(
    patch, cli, tmp_path
):
    error = pickle.loads(pickle.dumps(InputError("Give --beam 2.")))
    assert (str(error), error.text) == ("Give `beam=2`.", "Give --beam 2.")
    with pytest.warns(InputWarning, match="`n_sims` acts") as seen, pytest.raises(InputError):
        ds.stack(patch.map, "absent.fits", n_sims=9)
    assert seen[0].filename == __file__
    with pytest.raises(InputError, match='For tSZ, give `estimator="mean"`'):
        ds.stack(patch.map, patch.catalog, estimator="tsz")
    run = cli("stack", patch.map, patch.catalog, "--estimator", "tsz", "--out", tmp_path)
    assert "For tSZ, give --estimator mean" in run.output


def test_no_docstring_names_a_flag():
    for name in ds.__all__:
        assert not re.findall(r"--[a-z]+|import-map", getattr(ds, name).__doc__), name

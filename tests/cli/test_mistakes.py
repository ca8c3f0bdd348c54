"""A user's mistake exits 2 with its cause, and loses nothing."""

import json
import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr
from astropy.io import fits

import daskscreen as ds
from daskscreen.cli.app import app
from daskscreen.physics.spectra import experiment


@pytest.fixture(scope="module")
def files(patch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mistakes")
    (folder / "map.fits").symlink_to(patch.map)
    (folder / "cut.fits").write_bytes(patch.map.read_bytes()[:300_000])
    fits.writeto(folder / "no_wcs.fits", fits.getdata(patch.map))
    objects = pd.read_parquet(patch.catalog).assign(name="text")
    objects.to_parquet(folder / "objects.parquet")
    (folder / "cut.parquet").write_bytes((folder / "objects.parquet").read_bytes()[:5000])
    objects[["z"]].to_csv(folder / "no_positions.csv", index=False)
    objects.assign(dec=-objects["dec"]).to_csv(folder / "north.csv", index=False)
    objects.rename(columns={"ra": "dec", "dec": "ra"}).to_csv(folder / "swapped.csv", index=False)
    objects.assign(dec=-49.9).to_csv(folder / "edge.csv", index=False)
    ell, power = np.arange(6001), experiment("act").observed(6000)
    spectra = {
        "negative": -power,
        "short": power[:3000],
        "dl": power * ell * (ell + 1) / (2 * np.pi),
    }
    for name, values in spectra.items():
        np.savetxt(folder / f"{name}.txt", np.column_stack([ell[: len(values)], values]))
    ds.import_map(patch.map, folder / "newer.zarr")
    for name in (".zattrs", ".zmetadata"):
        path = folder / "newer.zarr" / name
        path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 99'))
    ds.import_map(patch.map, folder / "unfinished.zarr")
    (folder / "unfinished.zarr/.zmetadata").unlink()
    return folder


@pytest.mark.parametrize(
    ("words", "causes"),
    [
        ("absent.fits objects.parquet", ["absent.fits"]),
        ("map.fits absent.csv", ["absent.csv"]),
        ("cut.fits objects.parquet", ["cut.fits", "cut off"]),
        ("map.fits cut.parquet", ["cut.parquet", "cut off"]),
        ("no_wcs.fits objects.parquet", ["no_wcs.fits", "WCS"]),
        ("newer.zarr objects.parquet", ["newer.zarr", "format version 99", "Upgrade"]),
        ("unfinished.zarr objects.parquet", ["unfinished"]),
        ("map.fits no_positions.csv", ["no_positions.csv", "--ra"]),
        ("map.fits north.csv", ["north.csv", "Dec 45.66° to 50.00°", "Dec -50.00° to -45.66°"]),
        ("map.fits swapped.csv", ["swapped.csv", "swapped"]),
        ("map.fits edge.csv", ["No object can be used", "near_edge"]),
        ("--small-edge 2000,2500", ["overlap"]),
        ("--lmax 2000", ["no small leg"]),
        ("--lmax 30000", ["supports ℓ up to 19440"]),
        ("--lmax 1000000000", ["limit for lmax"]),
        ("--filters lensing-safe", ["--beam"]),
        (
            "--filters lensing-safe --beam 1.6 --large-edge 2000,2150 --small-edge 2350,2500",
            ["4650 < L", "3800"],
        ),
        (
            "--filters lensing-safe --beam 1.6 --estimator qe-local --threshold 9",
            ["no lensing-safe form"],
        ),
        ("--filters paper", ["schutt24"]),
        ("--radii 0.1,0.2", ["smaller than the map's 0.5′ pixels"]),
        ("--radii 2,1", ["rising"]),
        ("--radii 1,a", ["numbers"]),
        ("--radii 1 2.5 4", ["'2.5' was taken for a catalog", "commas"]),
        ("--estimator ti signed", ["'signed' was taken for a catalog"]),
        ("--estimator ti,tau", ["'tau' is unknown"]),
        ("--radii " + ",".join(map(str, range(1, 70))), ["limit for rings"]),
        ("--estimator qe-local", ["--threshold"]),
        ("--estimator mean --balance", ["run of their own"]),
        ("--estimator mean --large map.fits", ["unfiltered"]),
        ("--estimator ksz --velocity v", ["no column 'v'"]),
        ("--weight name", ["does not hold numbers"]),
        ("--null shuffled", ["ksz"]),
        ("--split-by z", ["--bins"]),
        ("--split-by z --bins " + ",".join(map(str, range(200))), ["limit for split bins"]),
        ("--n-sims 1000000000", ["limit for realisations"]),
        ("--fill-reach 3000", ["--fill-reach", "limit is 100′"]),
        ("--edge-margin 1e30", ["--edge-margin", "limit is 1250′"]),
        ("--hole-margin 3,1e7", ["--hole-margin", "limit is 1250′"]),
        ("--max-hole 1e30", ["--max-hole", "limit"]),
        ("--fourier-cut 90,1e7", ["--fourier-cut", "limit"]),
        ("--fourier-cut 4500,4500", ["--fourier-cut", "no mode"]),
        ("--n-regions 1000000000", ["--n-regions", "limit"]),
        ("--workers 1000000", ["--workers", "limit"]),
        ("--seed " + "9" * 400, ["--seed", "300 digits"]),
        ("--stokes Q", ["no Stokes Q"]),
        ("--fit", ["--beam"]),
        ("--beam 1.6arcmin", ["no number and no file"]),
        ("--threshold nan", ["a number"]),
        ("--threshold inf", ["finite"]),
        ("--workers 0", ["--workers"]),
        ("--spectrum negative.txt", ["negative.txt", "negative"]),
        ("--spectrum short.txt", ["short.txt", "short"]),
        ("--spectrum dl.txt", ["dl.txt", "D_ℓ"]),
        ("--scratch map.fits/below", ["Cannot write"]),
        ("--scratch http://127.0.0.1/scratch", ["web address", "s3://"]),
        ("--ivar map.fits --ivar=cut.fits", ["--ivar is given more than once"]),
        ("--radii 1 --radii 2", ["--radii is given more than once", "commas"]),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_mistake_exits_2_with_its_cause_and_no_result(
    cli, files, tmp_path, monkeypatch, words, causes
):
    monkeypatch.chdir(files)
    inputs = ["map.fits", "objects.parquet"] if words.startswith("--") else []
    run = cli("stack", *inputs, *words.split(), "--out", tmp_path / "out")
    assert run.exit_code == 2
    assert [cause for cause in causes if cause not in run.output] == []
    assert {path.name for path in tmp_path.glob("out/*")} <= {"scratch"}


def test_positions_that_fit_the_map_only_when_exchanged_are_called_swapped(tmp_path):
    ds.simulate(tmp_path, ra_range=(30, 33), dec_range=(10, 13), tau_peak=0)
    with pytest.raises(ds.InputError, match="look swapped"):
        ds.stack(tmp_path / "map.fits", pd.DataFrame({"ra": [11.0, 12], "dec": [31.0, 32]}))


def test_info_says_once_that_a_file_is_missing(cli, tmp_path):
    run = cli("info", tmp_path / "absent.fits")
    assert run.exit_code == 2 and run.output.count("does not exist") == 1


def test_an_unwritable_output_is_refused(cli, patch):
    run = cli("stack", patch.map, patch.catalog, "--out", patch.map / "below")
    assert run.exit_code == 2 and "Cannot write" in run.output


def test_overwrite_is_needed_and_removes_only_our_own_files(cli, patch, tmp_path):
    words = "stack", patch.map, patch.catalog, "--scratch", patch.scratch, "--out", tmp_path
    (tmp_path / "profile.png").write_text("mine")
    assert "did not write" in cli(*words, "--overwrite").output
    (tmp_path / "profile.png").rename(tmp_path / "notes.txt")
    assert cli(*words).exit_code == 0
    assert "--overwrite" in cli(*words).output
    assert cli(*words, "--overwrite").exit_code == 0

    assert cli("import-map", patch.map, tmp_path, "--overwrite").exit_code == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_no_flag_of_any_command_drops_a_value():
    for command in typer.main.get_command(app).commands.values():
        for flag in command.params:
            if flag.param_type_name == "option" and not flag.multiple:
                both = [*flag.opts, *flag.secondary_opts]
                words = both if flag.is_flag else [both[0], "1", both[0], "2"]
                if len(words) > 1:
                    with pytest.raises(Exception, match=f"{both[0]} is given more than once"):
                        command.make_context(command.name, words)


def test_a_flag_may_repeat_its_value(cli, patch):
    assert cli("info", patch.map, "--beam", "1.6", "--beam", "1.6").exit_code == 0


@pytest.mark.parametrize(
    ("encoding", "words", "shown"),
    [
        ("latin-1", "--help", "a tau profile"),
        ("cp1252", "stack --help", "|lx| below LX"),
        ("ascii", "info map.fits", "811 x 521 pixels of up to 0.5'"),
    ],
)
def test_symbols_are_spelt_out_where_the_terminal_lacks_them(files, encoding, words, shown):
    words = [sys.executable, "-m", "daskscreen", *words.split()]
    env = os.environ | {"PYTHONIOENCODING": encoding}
    output = subprocess.check_output(words, cwd=files, env=env, encoding=encoding)
    assert shown in " ".join(output.split())


def test_names_from_files_stay_text(cli, patch, tmp_path):
    name = "[red]$\\oops{\x1b[2J\nrows 9$"
    pd.read_parquet(patch.catalog).rename(columns={"z": name}).to_parquet(tmp_path / "c.parquet")
    split = "--split-by", name, "--bins", "0,2", "--scratch", patch.scratch
    run = cli("stack", patch.map, tmp_path / "c.parquet", "--out", tmp_path, *split)
    for output in (run.output, cli("info", tmp_path / "c.parquet").output):
        assert "[red]$\\oops{\\x1b[2J\\nrows 9$" in output


@pytest.mark.parametrize("fault", [signal.SIGINT, signal.SIGKILL, "full disk"])
@pytest.mark.slow
def test_an_interrupted_run_leaves_the_earlier_result_whole(patch, tmp_path, fault):
    earlier = ds.stack(patch.map, patch.catalog, out=tmp_path, scratch=patch.scratch)
    words = [sys.executable, "-m", "daskscreen", "stack", patch.map, patch.catalog, "--overwrite"]
    words += ["--out", tmp_path, "--covariance", "simulations", "--n-sims", "5000"]

    def prepare():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if fault == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, preexec_fn=prepare) as run:
        if fault != "full disk":
            while run.poll() is None and not any(tmp_path.glob("scratch/realisations-*/*.npy")):
                time.sleep(0.05)
            run.send_signal(fault)
        errors = run.communicate()[1]
    assert run.returncode == {signal.SIGINT: 130, signal.SIGKILL: -9, "full disk": 2}[fault]
    assert "Traceback" not in errors
    xr.testing.assert_equal(ds.open_result(tmp_path), earlier)
    assert "result.zarr" in json.loads((tmp_path / ".daskscreen.json").read_text())["entries"]

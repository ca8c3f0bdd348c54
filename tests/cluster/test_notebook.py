"""The package in a real kernel, and in real JupyterLab in headless Chromium."""

import re
import secrets
import shutil
from importlib.util import find_spec

import pandas as pd
import psutil
import pytest
from distributed import Event

from tests.cluster.processes import PATIENCE, addresses, exposed, free_ports, listening, wait_for
from tests.conftest import absent

pytestmark = pytest.mark.slow

# Neither program may look for news, updates or extensions.
LAB = (
    "--no-browser",
    "--allow-root",
    "--ip=127.0.0.1",
    "--ServerApp.port_retries=0",
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
    "--LabApp.expose_app_in_browser=True",
)
CHROMIUM = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)
STAGE = r"ds\.stack · \d:\d\d · [A-Z][a-z ]+ · \d+%"
NO_NEWS = "lab/user-settings/@jupyterlab/apputils-extension/notification.jupyterlab-settings"


def notebook_of(*cells):
    if not find_spec("nbclient"):
        absent("needs the extra notebooks")
    from nbformat import v4

    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    return v4.new_notebook(cells=list(map(v4.new_code_cell, cells)), metadata=kernel)


@pytest.fixture
def in_lab(processes, patch, tmp_path):
    """A function that runs some cells in JupyterLab, and gives the page and each cell's output."""
    chromium = shutil.which("chromium")
    if not (chromium and find_spec("playwright") and find_spec("jupyterlab")):
        absent("needs chromium on the path, and the extra browser")
    import nbformat
    from playwright.sync_api import sync_playwright

    for file in (patch.map, patch.catalog):
        (tmp_path / file.name).symlink_to(file)
    (settings := tmp_path / "home" / NO_NEWS).parent.mkdir(parents=True)
    settings.write_text('{"fetchNews": "false", "checkForUpdates": false}')
    (port,), token = free_ports(1), secrets.token_hex()
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    home = dict.fromkeys(folders, tmp_path / "home")
    lab = processes.start(
        "lab", "jupyter", "lab", *LAB, f"--port={port}", JUPYTER_TOKEN=token, **home
    )
    wait_for(lambda: listening(lab) or lab.status() == psutil.STATUS_ZOMBIE, "JupyterLab")

    def run(*cells):
        notebook = notebook_of(*cells)
        for cell in notebook.cells:
            cell.metadata.tags = ["raises-exception"]  # The cells after an error still run.
        nbformat.write(notebook, tmp_path / "stack.ipynb")
        page.goto(f"http://127.0.0.1:{port}/lab/tree/stack.ipynb?token={token}")
        page.get_by_text("| Idle").wait_for()
        page.evaluate("void jupyterapp.commands.execute('notebook:run-all-cells')")
        each = page.locator(".jp-CodeCell")
        return page, [each.nth(number).locator(".jp-OutputArea") for number in range(len(cells))]

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=CHROMIUM)
        # JupyterLab draws only the cells that are in view.
        page, asked = browser.new_page(viewport={"width": 1200, "height": 8000}), []
        page.set_default_timeout(1000 * PATIENCE)
        page.on("request", lambda request: asked.append(request.url))
        yield run
        page.screenshot(path=tmp_path / "finished.png")
        assert not exposed(listening(lab))
        browser.close()
    assert {url.split("/")[2] for url in asked if url.startswith("http")} == {f"127.0.0.1:{port}"}


def test_jupyterlab_shows_progress_results_plots_and_mistakes_once_each(in_lab):
    from playwright.sync_api import expect

    inputs = "'map.fits', 'catalog.parquet'"
    mistakes = {
        "ds.stack('absent.fits', 'catalog.parquet')": "absent.fits",
        f"ds.stack({inputs}, beam=-1)": "beam",
        "ds.stack('catalog.parquet', 'map.fits')": "give the map first",
        f"ds.stack({inputs}, filter='hardened')": "Did you mean `filters`?",
        f"ds.stack({inputs}, split_by='z', bins=3)": "edges, and not their number",
    }
    page, (_, stack, info, bare, own_axes, shown, warned, again, quiet, *refused) = in_lab(
        "import daskscreen as ds, matplotlib.pyplot as plt",
        f"result = ds.stack({inputs}, covariance='simulations', n_sims=64)",
        "ds.info(result)",
        "result",
        "_, ax = plt.subplots()\nds.plot_profile(result, ax=ax)",
        "ds.plot_profile(result)\nplt.show()",
        f"doubtful = ds.stack({inputs}, unit='mK', beam=1.6)",
        "ds.info(doubtful)",
        "from distributed import Client\n"
        "with Client(n_workers=1, host='127.0.0.1', dashboard_address='127.0.0.1:0'):\n"
        "    ds.import_catalog('catalog.parquet', 'rows')\n"
        f"for _ in range(2):\n    ds.stack({inputs}, scratch='scratch')",
        *mistakes,
    )
    running = stack.locator(".jp-OutputArea-output", has=page.locator("progress[value]"))
    running.filter(has_text=re.compile(r"ds\.stack · \d:\d\d · Simulating · \d+%")).wait_for()
    refused[-1].get_by_text("%tb").wait_for()

    expect(page.locator(".jp-OutputArea progress")).to_have_count(0)
    profile = info.locator("table", has_text="Stacked profile (simulations errors)")
    expect(profile.locator("tbody tr", has_text="±")).to_have_count(9)
    expect(info.get_by_text("biased by CMB lensing")).to_contain_text('filters="hardened"')
    expect(info.get_by_text(re.compile("checks (passed|failed)"))).to_be_visible()
    for words in ("Stacked profile", "ds.info", "xarray.Dataset"):
        assert words in bare.inner_text()
    for output in (info, own_axes, shown):
        expect(plot := output.locator(".jp-RenderedImage img")).to_have_count(1)
        expect(plot).not_to_have_js_property("naturalWidth", 0)
    assert not quiet.inner_text().strip()
    warnings = re.findall(r"Warning: (.{30})", warned.inner_text())
    assert warnings and not any(warning in again.inner_text() for warning in warnings)
    expect(page.locator("[data-mime-type='application/vnd.jupyter.stderr']")).to_have_count(5)
    for output, cause in zip(refused, mistakes.values(), strict=True):
        assert cause in output.inner_text() and len(output.inner_text().splitlines()) < 4


def test_a_page_that_is_saved_and_reloaded_during_a_call_has_no_frozen_bar(in_lab):
    from playwright.sync_api import expect

    call = "ds.stack('map.fits', 'catalog.parquet', covariance='simulations', n_sims=20_000)"
    page, (output,) = in_lab(f"import daskscreen as ds\n{call}")
    output.get_by_text(re.compile(STAGE)).wait_for()
    page.evaluate("jupyterapp.commands.execute('docmanager:save').then(() => null)")
    page.on("dialog", lambda dialog: dialog.accept())
    page.reload()
    output.get_by_text("lost sight").wait_for(state="visible")
    expect(output.locator("progress")).to_be_hidden()


def test_a_kernel_shows_a_clusters_progress_and_errors_and_nothing_for_short_work(
    cluster, survey, tmp_path
):
    stack = f"ds.stack('{survey.sky}', '{survey.catalog}', covariance='simulations', n_sims=8)"
    # Only the worker that reads these rows can find that they are wrong.
    wrong = survey.rows.assign(dec=survey.rows["ra"])
    pd.concat([survey.rows, wrong], ignore_index=True).to_parquet(tmp_path / "wrong.parquet")
    parts = "dd.from_pandas(pd.read_parquet('wrong.parquet'), npartitions=2)"
    opening = f"sky = ds.open_map('{survey.sky}', unit='uK')"
    cutting = f"near = ds.open_catalog('{survey.catalog}', where='id < 100')"
    notebook = notebook_of(
        f"import daskscreen as ds\n{opening}",
        opening,
        f"from distributed import Client\nclient = Client('{cluster.address}')",
        f"result = {stack}",
        cutting,
        f"import dask.dataframe as dd, pandas as pd\nrows = ds.open_catalog({parts})",
        "rows.compute()",
        f"import logging\nlogging.getLogger('daskscreen').setLevel('WARNING')\n{cutting}",
    )
    from nbclient import NotebookClient

    sent = [[] for _ in notebook.cells]

    class Listener(NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if "display_data" in msg["msg_type"]:
                sent[cell_index].append((msg["header"]["date"], msg["content"]["data"]))
                if sum(bool(re.search(STAGE, data["text/plain"])) for _, data in sent[3]) == 2:
                    seen.set()
            return super().process_message(msg, cell, cell_index)

    # The workers are kept busy until the bar has been redrawn, so the stack is long on any machine.
    with cluster.client() as client:
        seen = Event("bar", client)
        busy = [
            client.submit(Event.wait, seen, PATIENCE / 2, workers=address, pure=False)
            for address in addresses(client).values()
        ]
        Listener(notebook, allow_errors=True, timeout=PATIENCE).execute(cwd=tmp_path)
        assert client.gather(busy) == [True, True]
    _, short, _, long, cut, opened, wrong, quiet = notebook.cells
    bars = [(time, data) for time, data in sent[3] if "<progress" in data["text/html"]]
    assert any(re.search(STAGE, data["text/plain"]) for _, data in bars)
    assert len(bars) < 3 * (bars[-1][0] - bars[0][0]).total_seconds() + 2
    shares = [int(re.search(r"(\d+)%", data["text/plain"])[1]) for _, data in bars]
    assert shares == sorted(shares) and shares[0] < shares[-1]
    assert "<progress" not in str(long.outputs)
    assert not short.outputs and not quiet.outputs
    assert "`where` keeps 100 of" in str(cut.outputs)
    assert "InputError" not in str(opened.outputs)
    assert wrong.outputs[-1].ename == "InputError" and "`position_unit`" in wrong.outputs[-1].evalue


def test_a_kernel_stays_calm_at_mistakes_warnings_and_a_local_cluster(survey, tmp_path):
    inputs = f"'{survey.sky}', '{survey.catalog}'"
    # A map in the wrong unit fails a check.
    stack = f"result = ds.stack({inputs}, unit='mK', scratch='scratch')"
    many = "pd.DataFrame(np.random.default_rng(0).uniform(0, 9, (10**6, 2)), columns=['ra', 'dec'])"
    cells = {
        "start": "import daskscreen as ds, numpy as np, pandas as pd, warnings",
        "missing": f"ds.stack('absent.fits', '{survey.catalog}')",
        "traceback": "%tb",
        "negative": f"ds.stack({inputs}, beam=-1)",
        "swapped": f"ds.stack('{survey.catalog}', '{survey.sky}')",
        "keyword": f"ds.stack({inputs}, filter='hardened')",
        "bins": f"ds.stack({inputs}, split_by='id', bins=3)",
        "stack": stack,
        "info": "ds.info(result)",
        "result": "result",
        "sky": f"ds.open_map('{survey.sky}')",
        "foreign": "result['profile'].to_dataset()",
        "recorded": f"with warnings.catch_warnings(record=True) as seen:\n    {stack}\nassert seen",
        "cluster": "from distributed import Client\n"
        "client = Client(n_workers=1, host='127.0.0.1', dashboard_address='127.0.0.1:0')",
        "import": "from daskscreen.io.catalogs import contents\ncontents.PARTITION_ROWS = 600_000\n"
        f"rows = ds.import_catalog({many}, 'rows')",
        "end": "client.shutdown()",
    }
    notebook = notebook_of(*cells.values())
    from nbclient import execute

    execute(notebook, cwd=tmp_path, allow_errors=True, timeout=PATIENCE)
    shown = {name: cell.outputs for name, cell in zip(cells, notebook.cells, strict=True)}

    def text(name, form="text/html"):
        return "".join(at.get("data", {}).get(form, "") + at.get("text", "") for at in shown[name])

    causes = {"missing": "absent.fits", "negative": "beam", "swapped": "give the map first"}
    causes |= {"keyword": "ds.stack has no keyword `filter`. Did you mean `filters`?"}
    for name, cause in (causes | {"bins": "edges, and not their number"}).items():
        message, hint = shown[name][-1].traceback
        assert cause in message and "%tb" in hint
    assert "open_source" in str(shown["traceback"])

    assert {output.output_type for output in shown["stack"]} == {"display_data"}, text("stack")
    warned = re.findall(r"Warning: .{30}", text("stack", "text/plain"))
    assert warned and "checks failed" in text("info"), shown["stack"]
    assert not any(warning in text("info", "text/plain") for warning in warned)
    assert "Stacked profile" in text("result") and "ds.info" in text("result")
    assert "ds.info" in text("sky") and "CAR&#x27;, CTYPE2=" in text("sky")
    assert "xarray.Dataset" in text("foreign") and "ds.info" not in text("foreign")
    for name in ("recorded", "import", "end"):
        assert not text(name) and "error" not in {output.output_type for output in shown[name]}

"""The hub and the gateway, used as a browser and a notebook use them."""

import asyncio
import secrets
import uuid
from contextlib import asynccontextmanager, suppress
from importlib.util import find_spec
from types import SimpleNamespace

import aiohttp
import psutil
import pytest

import daskscreen as ds
from tests.cluster.checks import assert_same_result, upload
from tests.cluster.processes import (
    DEPLOY,
    PATIENCE,
    Processes,
    exposed,
    free_ports,
    listening,
    require,
    wait_for,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def hub(tmp_path_factory, traffic):
    needs = "jupyterhub", "jupyterlab", "dask_gateway", "dask_gateway_server"
    require(all(map(find_spec, needs)), "the extra hub is not installed")
    folder, ports, password = tmp_path_factory.mktemp("hub"), free_ports(4), secrets.token_hex()
    with Processes(folder) as processes:
        service = processes.start(
            "hub",
            *(DEPLOY / "jupyterhub/start.sh", folder),
            HUB_USERS="user",
            HUB_PASSWORD=password,
            HUB_PORTS=" ".join(map(str, ports)),
        )
        signs = "JupyterHub is now running", "Dask-Gateway server started"

        def ready():
            assert service.poll() is None, service.log.read_text()
            return all(sign in service.log.read_text() for sign in signs)

        wait_for(ready, "the hub")
        url, _, _, gateway = (f"http://127.0.0.1:{port}" for port in ports)
        wait_for(lambda: answers(f"{gateway}/api/health"), "the gateway's routes")
        yield SimpleNamespace(url=url, gateway=gateway, password=password, process=service)


def answers(url):
    async def status():
        async with aiohttp.request("GET", url) as response:
            return response.status

    with suppress(aiohttp.ClientError):
        return asyncio.run(status()) == 200


def blas_threads_of_workers(hub):
    for process in hub.process.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if "worker" in process.cmdline() and (settings := process.environ()):
                yield settings.get("OPENBLAS_NUM_THREADS")


def xsrf(browser, path):
    cookies = (cookie for cookie in browser.cookie_jar if cookie.key == "_xsrf")
    return {"_xsrf": next(cookie.value for cookie in cookies if cookie["path"].startswith(path))}


@asynccontextmanager
async def logging_in(hub, name, password):
    async with aiohttp.ClientSession(hub.url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as browser:
        await browser.get("/hub/login")
        form = {"username": name, "password": password} | xsrf(browser, "/hub")
        yield browser, await browser.post("/hub/login", data=form)


async def run_cell(browser, code):
    """Run code in a new kernel on the user's server, and return the errors that it shows."""
    while not (await browser.get("/user/user/lab")).url.path.startswith("/user/user/lab"):
        await asyncio.sleep(0.3)
    kernels, token = "/user/user/api/kernels", xsrf(browser, "/user")
    kernel = await (await browser.post(kernels, params=token)).json()
    async with browser.ws_connect(f"{kernels}/{kernel['id']}/channels", params=token) as channel:
        header = {"msg_id": uuid.uuid4().hex, "msg_type": "execute_request", "version": "5.3"}
        content = {"code": code, "silent": False}
        await channel.send_json(
            {"header": header, "content": content, "channel": "shell"}
            | {"parent_header": {}, "metadata": {}}
        )
        errors = []
        while (message := await channel.receive_json())["msg_type"] != "execute_reply":
            errors += message["content"].get("traceback", [])
    return errors + message["content"].get("traceback", [])


def test_a_user_logs_in_starts_a_cluster_and_stacks_in_a_bucket(hub, survey, s3):
    upload(survey, s3)
    code = f"%run {DEPLOY}/jupyterhub/notebook.py {s3}/map.fits {s3}/catalog.parquet {s3}/out"
    sockets, threads = set(), set()

    async def work():
        async with asyncio.timeout(PATIENCE), logging_in(hub, "user", hub.password) as (browser, _):
            cell = asyncio.create_task(run_cell(browser, code))
            while not (await asyncio.wait([cell], timeout=1))[0]:
                sockets.update(listening(hub.process))
                threads.update(blas_threads_of_workers(hub))
            return cell.result()

    assert not (errors := asyncio.run(work())), "\n".join(errors)
    assert_same_result(ds.open_result(s3 / "out"), survey.on_threads())
    assert hub.process.log.read_text().count(" is running") >= 3, "a scheduler and two workers"
    assert sockets and not exposed(sockets)
    assert threads == {"1"}, "the hub's own setting reaches the workers"


def test_a_wrong_password_or_name_does_not_log_in(hub):
    async def status(name, password):
        async with logging_in(hub, name, password) as (_, response):
            return response.status

    assert asyncio.run(status("user", "not the password")) == 403
    assert asyncio.run(status("stranger", hub.password)) == 403


def test_the_gateway_starts_no_cluster_without_a_token_from_the_hub(hub):
    async def answer(headers):
        async with aiohttp.request(
            "POST", f"{hub.gateway}/api/v1/clusters/", headers=headers
        ) as got:
            return got.status

    assert asyncio.run(answer({})) == 401
    # The gateway reports the hub's refusal of a token as an error of its own.
    assert asyncio.run(answer({"Authorization": "jupyterhub made-up"})) in (401, 500)
    wait_for(lambda: "403 GET /hub/api/user" in hub.process.log.read_text(), "the refusal")

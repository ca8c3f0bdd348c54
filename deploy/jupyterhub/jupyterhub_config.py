"""A hub that starts Dask Gateway, and lets in to it whoever has logged in."""

import os
from pathlib import Path

c = get_config()  # noqa: F821

ports = os.environ.get("HUB_PORTS", "8000 8001 8081 8010").split()
public, proxy, hub, gateway = (f"http://127.0.0.1:{port}" for port in ports)
c.JupyterHub.bind_url = public
c.ConfigurableHTTPProxy.api_url = proxy
c.JupyterHub.hub_bind_url = hub

# Everyone works under the account that runs the hub. Without these three lines, users log in
# to their own system accounts; the gateway then needs a backend that keeps them apart too.
c.JupyterHub.authenticator_class = "shared-password"
c.SharedPasswordAuthenticator.user_password = os.environ["HUB_PASSWORD"]
c.JupyterHub.spawner_class = "simple"
c.SimpleLocalProcessSpawner.home_dir_template = str(Path.cwd() / "home" / "{username}")
c.Authenticator.allowed_users = set(os.environ["HUB_USERS"].split())

# The hub clears the environment. This machine's settings for linear algebra and for buckets have
# to be passed on, so every user gets the hub's own keys to those.
passed = ("OPENBLAS", "OMP", "MKL", "AWS_", "FSSPEC_", "GOOGLE_")
shared = {name: value for name, value in os.environ.items() if name.startswith(passed)}

settings = Path(__file__).with_name("dask_gateway_config.py")
c.JupyterHub.services = [
    {
        "name": "dask-gateway",
        "command": ["dask-gateway-server", "--config", str(settings)],
        "environment": shared | {"GATEWAY_ADDRESS": gateway.removeprefix("http://")},
    }
]
access = "access:services!service=dask-gateway"
c.JupyterHub.load_roles = [{"name": "user", "scopes": ["self", access]}]
c.Spawner.server_token_scopes = ["users:activity!user", "access:servers!server", access]

# With these, Gateway() needs no arguments in a notebook.
c.Spawner.environment = shared | {
    "DASK_GATEWAY__ADDRESS": gateway,
    "DASK_GATEWAY__AUTH__TYPE": "jupyterhub",
}
c.Spawner.args = ["--allow-root"] if os.geteuid() == 0 else []
c.Spawner.http_timeout = 120

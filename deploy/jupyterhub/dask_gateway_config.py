"""A gateway that asks the hub who is calling, and gives each cluster a TLS key of its own."""

import os

c = get_config()  # noqa: F821

c.Proxy.address = os.environ["GATEWAY_ADDRESS"]
c.DaskGateway.address = "127.0.0.1:0"
# The hub passes its address and a token in the environment.
c.DaskGateway.authenticator_class = "dask_gateway_server.auth.JupyterHubAuthenticator"

# Clusters are processes on this machine, under the gateway's own account.
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
# The gateway's defaults, dask-scheduler and dask-worker, are no longer part of dask.
c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["dask", "worker", "--host", "127.0.0.1"]
# The gateway clears the environment too.
passed = ("OPENBLAS", "OMP", "MKL", "AWS_", "FSSPEC_", "GOOGLE_")
c.ClusterConfig.environment = {k: v for k, v in os.environ.items() if k.startswith(passed)}
c.ClusterConfig.worker_cores = 1
c.ClusterConfig.worker_memory = "4 G"
c.ClusterConfig.cluster_max_workers = os.cpu_count()
c.ClusterConfig.idle_timeout = 1800

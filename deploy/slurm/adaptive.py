"""Stack on SLURM jobs that come and go with the work: python adaptive.py MAP CATALOG OUT.

Set the queue, account and network interface under `jobqueue.slurm` in dask's configuration.
"""

import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import daskscreen as ds

sky, catalog, out = sys.argv[1:]
cluster = SLURMCluster(
    cores=1,
    memory="4GiB",
    walltime="01:00:00",
    # A new key for this cluster alone. Workers read it from a private file in this folder.
    security=True,
    shared_temp_directory=".",
    # Status pages ask for no password, so they stay on loopback.
    scheduler_options={"dashboard_address": "127.0.0.1:8787"},
    worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
)
with cluster, Client(cluster):
    # Idle workers are kept for a minute, which bridges the pauses between a stack's steps.
    cluster.adapt(minimum_jobs=0, maximum_jobs=32, interval="1s", wait_count=60)
    print(f"The scheduler is at {cluster.scheduler_address}", flush=True)
    print(ds.stack(sky, catalog, out=out))

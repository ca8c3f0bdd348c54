"""In a notebook on the hub: %run notebook.py MAP CATALOG OUT

Where the workers share no disk with the notebook, all three are URLs such as s3://bucket/out.
"""

import sys

from dask_gateway import Gateway

import daskscreen as ds

sky, catalog, out = sys.argv[1:]
with Gateway().new_cluster() as cluster, cluster.get_client():
    cluster.scale(2)
    result = ds.stack(sky, catalog, out=out)

import re
import socket
import ssl

import numpy as np
import pytest
import xarray as xr
from distributed import Client, Security

from daskscreen.storage.locations import Location


def assert_same_result(found, expected):
    """Counts are equal. Sums differ only by the order in which float64 numbers were added."""
    if not isinstance(found, xr.Dataset):
        found = xr.open_zarr(found / "result.zarr").load()
    assert set(found.data_vars) == set(expected.data_vars)
    assert expected["n_used"].sum() > 0
    assert np.isfinite(expected["covariance"]).all()
    for name, variable in expected.data_vars.items():
        if variable.dtype.kind == "f":
            scale = np.abs(variable.fillna(0).values).max()
            np.testing.assert_allclose(found[name], variable, 0, 1e-9 * scale, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], variable, err_msg=name)


def upload(survey, folder):
    """Put a survey in a bucket, as map.fits and catalog.parquet."""
    (folder / "map.fits").copy_from(Location(survey.sky))
    for part in survey.catalog.iterdir():
        (folder / "catalog.parquet" / part.name).copy_from(Location(part))


def assert_refused(done, *phrases):
    """One line that holds the phrases, and status 2."""
    assert done.returncode == 2, done.stderr
    (line,) = done.stderr.splitlines()
    assert line.startswith("Error: ")
    assert all(str(phrase) in line for phrase in phrases), line


def assert_only_key_holders_enter(address):
    """A running scheduler answers neither in the clear, nor with no key, nor to another key."""
    scheme, host, port = re.split("://|:", address)
    assert scheme == "tls"
    with pytest.raises(OSError):
        Client(f"tcp://{host}:{port}", timeout=0.5)
    # These intruders trust any server, so it is the server that must refuse.
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    stranger = Security.temporary().get_connection_args("client")["ssl_context"]
    for context in (anonymous, stranger):
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        with socket.create_connection((host, int(port)), timeout=60) as connection:
            try:
                greeting = context.wrap_socket(connection).recv(1)
            except (ssl.SSLError, ConnectionResetError):
                greeting = b""
        assert not greeting

"""What a web server is made to send of a map, and of a mask on another grid."""

import gzip
import io
import re
import threading
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

import daskscreen as ds
from daskscreen.io import files
from daskscreen.io.maps import chunks, masks


def image(values, step=1, kind=fits.ImageHDU, **options):
    rows, columns = values.shape
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 40.0, "CRVAL2": 0.0}
    cards |= {"CRPIX1": columns / 2 + 0.5, "CRPIX2": rows / 2 + 0.5, "BUNIT": "uK"}
    cards |= {"CDELT1": -step / 60, "CDELT2": step / 60}
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), kind(values, fits.Header(cards), **options)]).writeto(file)
    return file.getvalue()


NOISE = np.random.default_rng(0).normal(0, 100, (1100, 1700)).astype("f4")


@pytest.fixture
def web(monkeypatch):
    # As for a map 25 times as wide.
    monkeypatch.setattr(chunks, "CHUNK_SHAPE", (512, 900))
    monkeypatch.setattr(masks, "READ_AT_ONCE", 0)
    monkeypatch.setattr(files, "PAGE", 2**12)
    site = SimpleNamespace(content=b"", sent=0, has_ranges=True, date=formatdate(0, usegmt=True))

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_HEAD(self):
            asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            is_range, body = asked and site.has_ranges, site.content
            self.send_response(206 if is_range else 200)
            if is_range:
                self.send_header("Content-Range", f"{asked[0].replace('=', ' ')}/{len(body)}")
                body = body[int(asked[1]) : int(asked[2]) + 1]
            self.send_header("Content-Length", len(body))
            self.send_header("Last-Modified", site.date)
            self.end_headers()
            # A client hangs up on the whole file, if it asked for a range.
            return body[: int(asked[2]) + 1] if asked and not is_range else body

        def do_GET(self):
            site.sent += len(body := self.do_HEAD())
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        site.url = f"http://127.0.0.1:{server.server_port}/map.fits"
        yield site
        server.shutdown()


@pytest.mark.parametrize("form", ["plain", "tiles", "gzip", "no ranges"])
def test_a_map_is_fetched_about_once(web, form):
    tiles = {"kind": fits.CompImageHDU, "compression_type": "NOCOMPRESS", "quantize_level": 0}
    web.content = image(NOISE, **tiles if form == "tiles" else {})
    web.content = gzip.compress(web.content, 0) if form == "gzip" else web.content
    web.has_ranges = form != "no ranges"
    np.testing.assert_array_equal(ds.open_map(web.url)["I"], NOISE)
    assert 1 <= web.sent / len(web.content) < 1.4


def test_a_mask_that_is_read_tile_by_tile_is_fetched_about_once(web, tmp_path):
    (sky := tmp_path / "map.fits").write_bytes(image(NOISE, step=0.99))
    web.content = image((NOISE > -200).astype("f4"))
    (mask := tmp_path / "mask.fits").write_bytes(web.content)
    expected = ds.open_map(sky, mask=mask)["mask"].values
    np.testing.assert_array_equal(ds.open_map(sky, mask=web.url)["mask"], expected)
    assert 0.9 < web.sent / len(web.content) < 1.4


def test_a_file_that_is_written_twice_in_one_second_is_not_taken_for_its_copy(web):
    web.has_ranges, web.date = False, formatdate(2**32, usegmt=True)
    for values in (NOISE[:40, :50], -NOISE[:40, :50]):
        web.content = image(values)
        np.testing.assert_array_equal(ds.open_map(web.url)["I"], values)

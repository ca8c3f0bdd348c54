import logging
import pickle

import pytest

from daskscreen.errors import InputError, InputWarning, log, warn, without_secrets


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

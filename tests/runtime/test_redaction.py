from pathlib import Path

import pytest

from ntsdr_scale._runtime.redaction import hide_options, hide_secrets


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://me:secret@host:8000/a.zarr", "https://host:8000/a.zarr"),
        ("sftp://me:s@c/r?e#t@host/a.zarr", "sftp://host/a.zarr"),
        ("https://secret@host/a.zarr", "https://host/a.zarr"),
        ("403, url='http://host/a?sig=secret&b=1'. Retry?", "403, url='http://host/a'. Retry?"),
        ("No store at s3://host/a?token=se.cret. Check it.", "No store at s3://host/a. Check it."),
        ("zip://X::https://me:secret@host/a.zip", "zip://X::https://host/a.zip"),
        (Path("/data/https://me:secret@host/a?secret"), str(Path("/data/https://host/a"))),
    ],
)
def test_credentials_and_queries_are_hidden(text, shown):
    assert hide_secrets(text) == shown


@pytest.mark.parametrize("text", ["/data/why?/a@b:c.zarr", "C:/a:b@c", "http://host:80/a@2x", "abfs://box@account/a"])
def test_other_text_is_left_as_it_is(text):
    assert hide_secrets(text) == text


def test_options_keep_only_their_names():
    assert hide_options({"headers": {"Authorization": "secret"}}) == {"headers": "<hidden>"}

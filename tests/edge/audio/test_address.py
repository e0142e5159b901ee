from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.audio.address import parse_address, redact
from earmark.config.loading import load_config
from helpers import earmark


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("rtsp://cam/user=admin&password=hunter2&channel=1", "rtsp://cam"),
        ("rtsp://cam:554/user=admin_password=hun@ter2", "rtsp://cam:554"),
        ("https://cam.local:8443/a?mail=me@example.org&key=hunter2", "https://cam.local:8443"),
        ("rtsp://me:p@ss@cam:554/a", "rtsp://cam:554"),
        ("rtsp://me:pw@127.0.0.1:554/hun@ter2", "rtsp://127.0.0.1:554"),
        (" RTSP://[::1]:554#hunter2", "rtsp://[::1]:554"),
        ("http://cam?hunter2", "http://cam"),
        # Each of these has a password with a slash, which is mistaken for the start of the path.
        ("rtsp://me:p@ss/#?@cam/a", "rtsp://..."),
        ("rtsp://me:1234/56@cam/a", "rtsp://..."),
        ("rtsp://me:12/ab==@cam/a", "rtsp://..."),
        ("rtsp://me:hunter2/a", "rtsp://..."),
        ("rtsp:/me:hunter2@cam", "rtsp://..."),
    ],
)
def test_an_address_is_shown_as_scheme_host_and_port(url, shown):
    assert redact(url) == shown


SECRETS = st.text("Zz@:/?#&=%; \n", max_size=12)


@given(SECRETS, SECRETS, st.sampled_from("/?#"), st.sampled_from(["cam", "cam:554", "[::1]:80"]))
def test_no_part_of_a_login_path_or_query_is_shown(password, rest, separator, server):
    url = f"rtsp://me:{quote(password, safe='@:')}@{server}{separator}{rest}"
    assert redact(url) in (f"rtsp://{server}", "rtsp://...")
    assert "z" not in repr(parse_address(url)).lower()
    assert parse_address(url).host in ("cam", "::1")


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ("run", "--input", "me:hunter2@127.0.0.1:1/a"),
        ("run", "--input", "rtsp:/me:hunter2@127.0.0.1:1/a"),
        ("run", "--input", "rtsp://me:hunter2/x@127.0.0.1:1/a"),
        ("detect", "rtsp://127.0.0.1:1/password=hunter2"),
    ],
)
def test_a_mistyped_or_misplaced_address_is_refused_without_its_secret(arguments):
    result = earmark(*arguments)
    assert result.returncode in (1, 2)
    assert "rtsp://" in result.stderr
    assert "hunter2" not in result.stderr + result.stdout


def test_a_file_that_looks_like_a_login_is_still_a_file(tmp_path):
    (tmp_path / "06:00@pond.wav").touch()
    (tmp_path / "a.toml").write_text("input.source = '06:00@pond.wav'")
    assert load_config(str(tmp_path / "a.toml")).input.source == str(tmp_path / "06:00@pond.wav")

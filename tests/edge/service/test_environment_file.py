import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.errors import SettingError
from earmark.service.environment_file import load_environment, parse_environment
from helpers import earmark
from rig.secure import password_of, shipped_broker


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("A=two words # and $more ", "two words # and $more"),
        ("#A=1\n; A=2\nexport A=3\nA\n  A = 4\n", "4"),
        ("A=it's", "it's"),
        ("A='a\\b \"c\"\nB=d'", 'a\\b "c"\nB=d'),
        ('A="a\\"b\\$c\\d "', 'a"b$c\\d '),
        ("A=a\\\nb\\\\c\\ ", "ab\\c "),
        ("A=", ""),
    ],
)
def test_it_is_read_as_systemd_reads_it(text, value):
    assert parse_environment(text) == {"A": value}


@given(st.text("a \t\n\\'\"$#=é"))
def test_any_value_can_be_quoted_and_any_text_read(value):
    quoted = value.replace("\\", "\\\\").replace('"', '\\"')
    assert parse_environment(f'A="{quoted}"\nB=1') == {"A": value, "B": "1"}
    assert all(name.strip("a") == "" for name in parse_environment(value))


@pytest.mark.parametrize("content", [b"A=\xff", b"A=\0", b"#" * 200_000], ids=range(3))
def test_what_is_not_a_small_text_is_refused(tmp_path, content):
    (tmp_path / "environment").write_bytes(content)
    with pytest.raises(SettingError, match="not UTF-8 text"):
        load_environment(tmp_path / "environment")


@pytest.mark.slow
def test_check_logs_in_with_the_services_password(tmp_path, scene_wav):
    config, password = tmp_path / "earmark.toml", password_of("van-1")
    config.write_text('device_id = "van-1"\n[broker]\nusername = "van-1"\nca_file = "ca.crt"\n')
    (tmp_path / "environment").write_text(f"EARMARK_MQTT_PASSWORD={password}\n")
    with shipped_broker(tmp_path) as broker:
        check = ("check", "--config", config, "--input", scene_wav, "--broker", broker.url)
        result = earmark(*check)
        overridden = earmark(*check, environment={"EARMARK_MQTT_PASSWORD": "wrong"})
    assert result.returncode == 0, result.stdout
    assert "environment sets EARMARK_MQTT_PASSWORD" in result.stdout
    assert password not in result.stdout + result.stderr
    assert "FAIL  broker" in overridden.stdout

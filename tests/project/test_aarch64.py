"""The wheels that a 64-bit Raspberry Pi installs, on Debian's arm64 Python under qemu-user."""

import platform

import pytest

from bench.instructions import build_counter, counted
from helpers import assert_same_events, scene_events, table_events
from installing import pip, requirements, run
from rig.aarch64 import WHEELS_ONLY, EmulatedPi

pytestmark = pytest.mark.release


@pytest.fixture(scope="module")
def pi(wheel, tmp_path_factory):
    if platform.freedesktop_os_release()["ID"] != "debian":
        pytest.skip("It takes its arm64 Python from Debian")
    return EmulatedPi(tmp_path_factory.mktemp("pi"), wheel)


@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_the_base_install_is_all_wheels_on_64_bit_raspberry_pi_os(tmp_path, python):
    options = ("--python-version", python, "--dest", tmp_path)
    pip("download", *options, *WHEELS_ONLY, *requirements("aarch64"))
    assert any(tmp_path.glob(f"ai_edge_litert-*cp{python.replace('.', '')}*aarch64.whl"))


def test_they_give_the_same_events_on_a_cortex_a53(pi, tmp_path, scene_wav):
    assert any(pi.root.glob("site/ai_edge_litert/*.so"))
    result = run(*pi.python("cortex-a53"), "-m", "earmark", "detect", scene_wav, cwd=tmp_path)
    # ARM's kernels round differently, which can move an edge as a codec can.
    assert_same_events(table_events(result.stdout), scene_events())


def test_twice_the_work_is_counted_as_twice_the_instructions(pi, tmp_path):
    if not run("qemu-aarch64", "--version").stdout.startswith("qemu-aarch64 version 7."):
        pytest.skip("The counter is written for Debian 12's QEMU")
    script = "import os\nfor n in 1, 2:\n os.getppid(); bytes(n * 10**6).count(1); os.getppid()"
    once, twice = counted([*pi.python("cortex-a53", *build_counter(tmp_path)), "-c", script])
    assert once > 10**6 / 16  # no instruction takes more bytes than that
    assert twice / once == pytest.approx(2, rel=0.02)

"""The installer, laying its files out in a folder. test_units.py runs it for real."""

import os
import re
import shutil
import sys

import pytest
from packaging.version import Version

from earmark.config.loading import load_config
from helpers import ROOT, assert_refused, assert_same_events, table_events
from installing import new_environment, pip, requirements, run

pytestmark = pytest.mark.release

CONTROL = """Package: libedgetpu1-std
Version: 16.0tf2.14.0-1
Architecture: all
Maintainer: none
Description: a stand-in
"""
NEEDS_3_11 = pytest.mark.skipif(sys.version_info >= (3, 12), reason="The Coral's runtime needs it")


@pytest.fixture
def install(checkout, tmp_path):
    """Programs in the folder `bin` are found before the machine's."""

    def start(choice, check=True, **variables):
        variables = {"DESTDIR": tmp_path, "PYTHON": sys.executable, **variables}
        # To pip, 0 turns this option on.
        variables |= {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "PIP_NO_COMPILE": "0"}
        script = checkout / "firmware_configs/install.sh"
        return run(script, choice, env=os.environ | variables, check=check)

    return start


def stand_in(folder, name, script):
    (folder / "bin").mkdir(exist_ok=True)
    (folder / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / "bin" / name).chmod(0o755)


def build_library(folder, destination):
    package = folder / "package"
    for name in ("DEBIAN", "usr/lib"):
        (package / name).mkdir(parents=True)
    (package / "DEBIAN/control").write_text(CONTROL)
    (package / "usr/lib/libedgetpu.so.1").touch()
    run("dpkg-deb", "--build", package, destination)


@NEEDS_3_11
def test_an_upgrade_keeps_the_config_and_a_corals_numpy(install, tmp_path, scene_wav):
    # tflite-runtime 2.14 stands in for the build that Frigate uses. Both need NumPy 1.
    files = tmp_path / "files"
    pip("download", "--no-deps", "--dest", files, "tflite-runtime")
    build_library(tmp_path, files)
    config, programs = tmp_path / "etc/earmark/earmark.toml", tmp_path / "opt/earmark/bin"

    install("coral", CORAL_FILES=files)
    assert (tmp_path / "usr/lib/libedgetpu.so.1").exists()
    config.write_text("device_id = 'mine'\n" + config.read_text())
    run(programs / "pip", "install", "--no-compile", "numpy>=2")
    install("home")
    kept = load_config(str(config))
    assert (kept.device_id, kept.accelerator) == ("mine", "edgetpu")
    loading = "from earmark.inference.runtime import *; print(interpreter_module(True).__name__)"
    assert run(programs / "python", "-c", loading).stdout == "tflite_runtime.interpreter\n"
    assert_same_events(table_events(run(programs / "earmark", "detect", scene_wav).stdout))


@NEEDS_3_11
@pytest.mark.parametrize(
    ("curl", "words"),
    [
        ("exit 6", "Cannot download"),
        ('until [ "$1" = --output ]; do shift; done; echo >"$2"', "SHA-256"),
    ],
)
def test_a_corals_download_that_fails_or_is_altered(checkout, tmp_path, curl, words):
    stand_in(tmp_path, "curl", curl)
    programs = new_environment(tmp_path)
    variables = {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "DESTDIR": tmp_path}
    script = checkout / "firmware_configs/install-coral.sh"
    result = run(script, programs.parent, env=os.environ | variables, check=False)
    assert_refused(result, 1, words, "libedgetpu1-std_16.0tf2.17.1-1.bookworm", "CORAL_FILES")
    assert not (tmp_path / "usr").exists()


def test_a_coral_on_trixie_gets_its_library_and_keeps_litert(tmp_path):
    build_library(tmp_path, tmp_path / "library.deb")
    fetching = f'until [ "$1" = --output ]; do shift; done; cp {tmp_path}/library.deb "$2"'
    stand_in(tmp_path, "curl", f'{fetching}; echo "$3" >>{tmp_path}/fetched')
    stand_in(tmp_path, "python", "exit 1")  # to the question whether it is 3.11
    stand_in(tmp_path, "pip", "exit 1")
    variables = {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "DESTDIR": tmp_path}
    command = (ROOT / "firmware_configs/install-coral.sh", tmp_path)
    assert_refused(run(*command, env=os.environ | variables, check=False), 1, "SHA-256")
    stand_in(tmp_path, "sha256sum", "cat >/dev/null")
    run(*command, env=os.environ | variables)
    (url,) = set((tmp_path / "fetched").read_text().split())
    assert "/16.0TF2.19.1-1/libedgetpu1-std_16.0tf2.19.1-1.trixie_" in url
    assert (tmp_path / "usr/lib/libedgetpu.so.1").exists()


def test_a_32_bit_system_on_a_64_bit_kernel_installs_as_32_bit(install, tmp_path):
    stand_in(tmp_path, "getconf", "echo 32")
    stand_in(tmp_path, "uname", "echo aarch64")
    noting = f'echo "$@" >{tmp_path}/ran; "$1" -m pip --version >{tmp_path}/pip'
    stand_in(tmp_path, "linux32", f"{noting}; exit 1")
    assert_refused(install("home", check=False), 1, "linux32")
    arguments = (tmp_path / "ran").read_text().split()
    assert (arguments[3], arguments[-1][-5:]) == ("install", "[mic]")
    assert Version((tmp_path / "pip").read_text().split()[1]) >= Version("24.1")
    assert [path.name for path in tmp_path.glob("opt/*/*")] == ["lock"]
    assert {"tflite-runtime>=2.14", "numpy<2"} <= set(requirements("armv8l"))


def test_an_unknown_profile(install):
    assert_refused(install("hom", check=False), 1, "home", "collector")


def test_systemd_knows_every_setting_of_the_units(checkout, tmp_path):
    for unit in checkout.glob("firmware_configs/*.service"):
        text = re.sub(r"/\S+bin/earmark\S*", shutil.which("true"), unit.read_text())
        (tmp_path / unit.name).write_text(text)
    units = list(tmp_path.glob("*.service"))
    assert len(units) == 5
    assert "earmark" not in run("systemd-analyze", "verify", *units).stderr

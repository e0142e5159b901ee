"""Installs the project as users do, each in a fresh environment."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import requires

import pytest
from packaging.requirements import Requirement

from earmark.config.loading import load_config
from helpers import ROOT, assert_refused, assert_same_events, earmark, table_events


def run(*command, check=True, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert not (check and result.returncode), result.stdout + result.stderr
    return result


def pip(*arguments, python=sys.executable):
    return run(sys.executable, "-m", "pip", "--python", python, *arguments)


def new_environment(folder):
    run(sys.executable, "-m", "venv", "--without-pip", folder / "venv")
    return folder / "venv/bin"


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """The work tree as a fresh repository, so that what is not yet committed is tested too."""
    folder = tmp_path_factory.mktemp("checkout") / "earmark"
    ignored = shutil.ignore_patterns(".git", ".venv*", ".*_cache", "__pycache__", "build")
    shutil.copytree(ROOT, folder, symlinks=True, ignore=ignored)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-C", folder)
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        run(*git, *arguments)
    return folder


@pytest.fixture(scope="module")
def wheel(checkout, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", "--no-deps", "--wheel-dir", folder, checkout)
    return next(folder.glob("*.whl"))


def requirements(machine):

    parsed = map(Requirement, requires("earmark"))
    platform = {"platform_machine": machine, "extra": ""}
    return [f"{r.name}{r.specifier}" for r in parsed if not r.marker or r.marker.evaluate(platform)]


def test_a_git_install_is_small_and_works_outside_the_checkout(checkout, tmp_path, scene_wav):
    programs = new_environment(tmp_path)
    url = f"git+file://{checkout}"
    pip("install", "--no-compile", "--only-binary=:all:", url, python=programs / "python")
    assert "tensorflow" not in pip("list", python=programs / "python").stdout

    def installed(*arguments):
        return run(programs / "earmark", *arguments, check=False, cwd=tmp_path)

    assert_same_events(table_events(installed("detect", scene_wav).stdout))
    assert '"siren"' in installed("run", "--config", "vehicle", "--input", scene_wav).stdout
    assert "train" in installed("--help").stdout
    assert installed("export", "general", "-o", "m", "--target", "edgetpu").returncode == 0
    assert_refused(installed("export", "general", "-o", "m"), 1, "[train]")
    assert_refused(installed("run"), 1, "portaudio19-dev", "[mic]")


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="tflite-runtime has no wheel for it")
def test_the_wheel_runs_on_what_32_bit_arm_would_install(wheel, tmp_path, scene_wav):
    programs, wanted = new_environment(tmp_path), requirements("armv7l")
    assert "tflite-runtime>=2.14" in wanted
    pip("install", "--no-compile", *wanted, python=programs / "python")
    pip("install", "--no-compile", "--no-deps", wheel, python=programs / "python")
    assert "litert" not in pip("list", python=programs / "python").stdout
    detect = ("detect", scene_wav, "--model", "general", "--model", "music-loudness")
    found = table_events(run(programs / "earmark", *detect, cwd=tmp_path).stdout)
    assert_same_events(found, table_events(earmark(*detect).stdout), within_s=0.1)
    assert len(found) >= 3

    pip("install", "--no-compile", "numpy>=2", python=programs / "python")
    assert_refused(run(programs / "earmark", *detect, check=False), 1, "NumPy 2", "numpy<2")


@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_the_base_install_is_all_wheels_on_64_bit_raspberry_pi_os(tmp_path, python):
    # Bookworm has glibc 2.36.
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 37))]
    platforms = [f"--platform={tag}_aarch64" for tag in tags]
    options = ("--only-binary=:all:", "--python-version", python, "--dest", tmp_path)
    pip("download", *options, *platforms, *requirements("aarch64"))
    assert any(tmp_path.glob(f"ai_edge_litert-*cp{python.replace('.', '')}*aarch64.whl"))


def test_the_installer_can_be_run_again_and_its_unit_verifies(checkout, tmp_path, scene_wav):
    script = checkout / "firmware_configs/install.sh"
    environment = {**os.environ, "DESTDIR": str(tmp_path), "PYTHON": sys.executable}
    config = tmp_path / "etc/earmark/earmark.toml"
    run(script, "vehicle", env=environment)
    config.write_text("device_id = 'mine'\n" + config.read_text())
    run(script, "home", env=environment)
    assert load_config(str(config)).classes == load_config("vehicle").classes
    program = tmp_path / "opt/earmark/bin/earmark"
    assert '"mine"' in run(program, "run", "--config", config, "--input", scene_wav).stdout
    assert_refused(run(script, "hom", env=environment, check=False), 1, "home")

    unit = tmp_path / "etc/systemd/system/earmark.service"
    unit.write_text(unit.read_text().replace("=/opt/", f"={tmp_path}/opt/"))
    assert "earmark.service" not in run("systemd-analyze", "verify", unit).stderr

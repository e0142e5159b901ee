import re
import tomllib
from importlib.metadata import version

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from helpers import ROOT


def requirements_of(extra, extras):
    for requirement in map(Requirement, extras[extra]):
        if requirement.name == "earmark":
            for inner in requirement.extras:
                yield from requirements_of(inner, extras)
        else:
            yield requirement


def test_the_constraints_pin_every_requirement_within_its_range():
    _, *lines = (ROOT / "constraints.txt").read_text().splitlines()
    assert [line for line in lines if not re.fullmatch(r"[a-z0-9-]+==[\w.]+", line)] == []
    pins = dict(line.split("==") for line in lines)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    extras["all"] = [*project["dependencies"], "earmark[dev,recipe]"]
    machine = {"platform_machine": "x86_64", "sys_platform": "linux"}
    wanted = [
        r for r in requirements_of("all", extras) if not r.marker or r.marker.evaluate(machine)
    ]
    assert {"mypy", "pyworld", "tensorflow-cpu"} <= {r.name for r in wanted}
    for requirement in wanted:
        pin = pins.get(canonicalize_name(requirement.name))
        assert pin, f"Run `make constraints` for {requirement}"
        assert pin in requirement.specifier, f"Run `make constraints` for {requirement}"


def test_users_get_no_paho_newer_than_the_one_that_is_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (paho,) = (r for r in map(Requirement, project["dependencies"]) if r.name == "paho-mqtt")
    assert f"<={version('paho-mqtt')}" in set(map(str, paho.specifier))

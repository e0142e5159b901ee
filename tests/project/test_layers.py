"""The import rules of the three packages. docs/development.md shows them as a picture."""

import ast
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter

import pytest

from helpers import ROOT

pytestmark = pytest.mark.slow

FOLDERS = {"earmark": "edge", "earmark_export": "export", "earmark_host": "tools"}
# From the bottom up. A part may import only from the rows before its own.
LAYERS = {
    "earmark": """
        errors events version
        support
        audio features tables
        inference recordings
        config
        messages detectors sources options
        detection mqtt demo
        pipeline outbox
        delivery survey api
        settings
        device
        remote web backup
        service
        cli
        __init__ __main__
    """,
    "earmark_export": """
        networks scoring edgetpu tensorflow_import __init__
        data
        checkpoint plca probe
        weights
        training
        int8 report
        sefire
        commands
    """,
    "earmark_host": """
        separation sharing reporting device __init__
        consumer transcription training
        serving
        fleet
        commands
    """,
}
# All that the other two packages may use of `earmark`. A folder stands for its own modules.
SHARED = "errors events support audio features tables inference recordings options"
USED_BY = {
    "earmark_export": f"{SHARED} detectors detectors.plca",
    "earmark_host": f"""{SHARED} version api config messages mqtt web demo.broker demo.sounds
        detectors.base detectors.loading""",
}
# By library, the only modules of the device's package that may import it.
OWNERS = {
    "pyaudio": {"earmark.sources.capture"},
    "av": {"earmark.audio.ffmpeg"},
    "apprise": {"earmark.delivery.apprise_target"},
    "gpiozero": {"earmark.delivery.pins"},
    "tensorflow": set(),
    "keras": set(),
    "scipy": set(),
    "birdnetlib": set(),
}


@cache
def imports_of(package):
    """Pairs of a module and what it imports, also within functions and for types alone."""
    pairs = []
    for path in (ROOT / FOLDERS.get(package, "tools") / package).rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts[1:])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                pairs += [(module, f"{node.module}.{alias.name}") for alias in node.names]
            elif isinstance(node, ast.Import):
                pairs += [(module, alias.name) for alias in node.names]
    return tuple(pairs)


@pytest.mark.parametrize("package", LAYERS)
def test_a_part_imports_only_from_the_layers_below_it(package):
    rows = LAYERS[package].strip().splitlines()
    levels = {part: level for level, row in enumerate(rows) for part in row.split()}
    later_packages = list(LAYERS)[list(LAYERS).index(package) + 1 :]
    wrong, parts_seen = [], set()
    for module, imported in imports_of(package):
        part, (other_package, other_part, *_) = module.split(".")[1], f"{imported}.".split(".")
        parts_seen.add(part)
        is_inward = other_package == package and other_part != part
        if (is_inward and levels[other_part] >= levels[part]) or other_package in (
            *later_packages,
            *("bench", "recipes", "rig"),
        ):
            wrong.append((module, imported))
    assert wrong == []
    assert len(levels) - 2 <= len(parts_seen) <= len(levels)


def folder_of(name):
    """The folder that holds a module, or something in one. None if it is not of this project."""
    parts = name.split(".")
    root = ROOT / FOLDERS.get(parts[0], "tools")
    depth = sum(root.joinpath(*parts[: n + 1]).is_dir() for n in range(len(parts)))
    return ".".join(parts[:depth]) or None


@pytest.mark.parametrize("package", [*FOLDERS, "recipes", "bench", "rig"])
def test_no_folder_imports_one_that_imports_it(package):
    """The modules at a package's top have their own rows in `LAYERS`, so each counts apart."""

    def place(name):
        folder = folder_of(name)
        return ".".join(name.split(".")[:2]) if folder in FOLDERS else folder

    graph = defaultdict(set)
    for module, imported in (
        pair for each in {package, "bench", "rig"} for pair in imports_of(each)
    ):
        if place(imported) not in (None, place(module)):
            graph[place(module)].add(place(imported))
    assert len(list(TopologicalSorter(graph).static_order())) > 3  # it raises on a cycle


@pytest.mark.parametrize("package", USED_BY)
def test_the_other_packages_use_only_the_named_part(package):
    named = {f"earmark.{each}" for each in USED_BY[package].split()}
    used = {imported for _, imported in imports_of(package) if imported.startswith("earmark.")}
    parts = {name: {name, name.rpartition(".")[0], folder_of(name)} & named for name in used}
    assert [name for name, found in parts.items() if not found] == []
    assert set().union(*parts.values()) == named


def test_each_heavy_library_has_one_owner_on_the_device():
    users = {library: set() for library in OWNERS}
    for module, imported in imports_of("earmark"):
        users.get(imported.partition(".")[0], set()).add(module)
    assert users == OWNERS

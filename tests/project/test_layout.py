import doctest
import re
import subprocess
import sys

import earmark
from helpers import ROOT


def test_the_public_api():
    names = ["Detector", "EarmarkError", "Event", "EventUpdate", "detect_file", "load_detector"]
    assert earmark.__all__ == names
    assert [getattr(earmark, name).__name__ for name in names] == names


def test_the_device_loads_nothing_heavy(scene_wav, broker):
    command = [sys.executable, "-X", "importtime", "-m", "earmark", "run", "--input", scene_wav]
    result = subprocess.run([*command, "--broker", broker.url], capture_output=True, text=True)
    loaded = set(re.findall(r"\| +(\w+)", result.stderr))
    assert {"numpy", "paho"} <= loaded
    assert not loaded & {"tensorflow", "keras", "scipy", "av", "earmark_export"}
    assert not loaded & {"m3u8", "prometheus_client"}
    assert not re.findall(r"earmark\.(tables\.labels|delivery\.upload|sources\.hls)", result.stderr)


def test_every_page_that_is_named_exists():
    sources = [*ROOT.glob("edge/**/*.py"), *ROOT.glob("export/**/*.py"), ROOT / "README.md"]
    named = {
        ROOT / n for path in sources for n in re.findall(r"docs/[\w/-]+\.md", path.read_text())
    }
    for page in ROOT.glob("docs/*.md"):
        named |= {page.parent / n for n in re.findall(r"\]\(([\w./-]+)[)#]", page.read_text())}
    assert len(named) > 5
    assert [path for path in named if not path.exists()] == []


def test_the_examples_of_the_python_api_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/python.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False)
    assert (failed, attempted > 10) == (0, True)
    assert [name for name in earmark.__all__ if f"`{name}" not in page.read_text()] == []


def test_every_link_to_a_heading_finds_it():
    def anchors(page):
        titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    links = [
        (x, *link) for x in pages for link in re.findall(r"\]\(([\w./-]*)#([^)]+)\)", x.read_text())
    ]
    assert len(links) > 50
    assert [
        (x.name, name, to)
        for x, name, to in links
        if to not in anchors(x.parent / (name or x.name))
    ] == []

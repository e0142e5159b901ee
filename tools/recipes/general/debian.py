"""Speech, music and effects from Debian's packages, labelled by package and file name."""

import re
import subprocess
import zipfile
from dataclasses import dataclass
from pathlib import Path

from earmark.audio.file import find_audio


@dataclass(frozen=True)
class Selection:
    """A package's files whose paths match `pattern`. Its first group, if any, names a speaker."""

    package: str
    licence: str
    label: str
    pattern: str
    weight: float
    max_files: int = 1_000

    def files(self, folder: Path) -> list[tuple[Path, str]]:
        """Each file with its group, spread evenly over the package if there are too many."""
        root = _unpack(self.package, folder)
        found = []
        for path in find_audio(root):
            name = path.relative_to(root).as_posix()
            if not path.is_symlink() and (match := re.search(self.pattern, name)):
                found.append((path, f"{self.package}/{match[1] if match.groups() else name}"))
        return found[:: -(-len(found) // self.max_files)]


_BY_SA, _GPL = "CC-BY-SA-3.0", "GPL-2.0-or-later"
_MIXED = "GPL-2.0-or-later, CC-BY-SA-3.0, CC-BY-3.0 or public domain, by file"
_UNSPOKEN = r"(?!.*_desc)"
_STAMPS = ("tuxpaint-stamps-default", "GPL-2.0")

SELECTIONS = (
    *(
        Selection(f"asterisk-core-sounds-{language}-wav", "CC-BY-SA-3.0 or CC-BY-3.0", "speech",
                  r"sounds/([^/]+)/(?:vm|conf|queue|dir|priv)-(?!.*(?:tone|join|leave))", 0.4, 60)
        for language in ("en", "es", "fr", "it", "ru")
    ),
    *(
        Selection(f"fillets-ng-data-{language}", _GPL, "speech",
                  rf"sound/([^/]+)/{language}/.*-[mv]-", 2.5, 450)
        for language in ("cs", "nl")
    ),
    Selection(*_STAMPS, "speech", r"_desc_(\w+)\.ogg", 2.5, 900),
    Selection("ktuberling-data", _GPL, "speech", r"sounds/(\w+)/", 2, 700),
    Selection("wesnoth-1.16-music", _GPL, "music", r"music/(?!silence)", 3),
    Selection("warzone2100-music", "GPL-2.0-or-later or CC-BY-SA-3.0", "music", "music/", 1.5),
    Selection("hyperrogue-music", "CC-BY-SA-3.0 or CC-BY-SA-4.0", "music", "music/", 1.5),
    Selection("singularity-music", _BY_SA, "music", "music/", 1),
    Selection("ufoai-music", _MIXED, "music", "music/", 1.5),
    Selection("drascula-music", "Drascula licence", "music", "", 3),
    Selection("fretsonfire-songs-sectoid", "MIT", "music", r"sectoid/([^/]+)/\w+\.ogg", 1),
    Selection("fretsonfire-songs-muldjord", _BY_SA, "music", r"muldjord/([^/]+)/\w+\.ogg", 1),
    Selection("lincity-ng-data", _GPL, "music", "music/", 0.5),
    Selection("megaglest-data", _BY_SA, "music", r"music[^/]*\.ogg|/music/", 1.5),
    Selection(*_STAMPS, "bird", rf"animals/birds/{_UNSPOKEN}(?!penguin|nandou|heron|vulture)", 1),
    Selection(*_STAMPS, "insect", r"insects/(?:bee|mosquito|hornet|grasshopper)\.", 0.8),
    Selection(*_STAMPS, "frog", r"amphibians/frog\.", 0.3),
    Selection(*_STAMPS, "dog", r"dogs/dog\.", 0.3),
    Selection("hyperrogue-music", "CC-BY-SA-3.0 or CC-BY-SA-4.0", "frog", r"(seen-frog)\d", 0.3),
    Selection("ufoai-sound", _MIXED, "insect", "cricket_loop", 0.3),
    Selection(*_STAMPS, "other", rf"(?:mammals/(?!dogs)|household/(?!dishes)){_UNSPOKEN}", 7),
    Selection("ufoai-sound", _MIXED, "other", r"sound/(?:doors|footsteps|impact|weapons|ugv)/", 6),
    Selection("lincity-ng-data", _GPL, "other",
              r"sounds/(?:Industry|Blacksmith|WindMill|Mill|Recycle|\w+Mine|Raze|Build|Rail|Rocket"
              r"|Power|Substation|Pottery|Water|Fire\d|MonumentC|Trafic|DirtTrack)", 7),
    Selection("megaglest-data", _BY_SA, "other",
              r"/sounds/[^/]*(?:hit|attack|fall|mining|chop|build)", 4, 200),
    Selection("ufoai-sound", _MIXED, "none",
              r"ambience/(?:arctic|droning_long|engine|fire|hum|lights|machine|minepump|steam|water"
              r"|wind|tv_static|alien-vent|alienmach)", 2),
)  # fmt: skip


def _unpack(package: str, folder: Path) -> Path:
    """Download a package and unpack it under `folder`, without installing it."""
    root = folder / package
    if not root.exists():
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["apt-get", "download", "-qq", package], cwd=folder, check=True)
        archive, partial = next(folder.glob(f"{package}_*.deb")), folder / f"{package}.partial"
        subprocess.run(["dpkg-deb", "--extract", archive, partial], check=True)
        archive.unlink()
        for bundle in partial.rglob("*.pk3"):
            with zipfile.ZipFile(bundle) as contents:
                contents.extractall(bundle.parent)
        partial.rename(root)
    return root

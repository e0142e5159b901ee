"""Speech, music and effects from Debian's packages, labelled by package and file name."""

import re
import subprocess
import zipfile
from dataclasses import dataclass
from pathlib import Path

# Its own list, so that the training data stays the same when Earmark learns another format.
_SUFFIXES = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff")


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
        for path in sorted(x for x in root.rglob("*") if x.suffix.lower() in _SUFFIXES):
            name = path.relative_to(root).as_posix()
            is_plain = not (path.is_symlink() or path.is_dir() or "/." in f"/{name}")
            if is_plain and (match := re.search(self.pattern, name)):
                found.append((path, f"{self.package}/{match[1] if match.groups() else name}"))
        if not found:
            raise ValueError(f"No file of {self.package} matches {self.pattern}")
        return found[:: -(-len(found) // self.max_files)]


_BY_SA, _GPL = "CC-BY-SA-3.0", "GPL-2.0-or-later"
_MIXED = "GPL-2.0-or-later, CC-BY-SA-3.0, CC-BY-3.0 or public domain, by file"
_UNSPOKEN = r"(?!.*_desc)"
UNLABELLED = "unlabelled"  # only the teachers say what is in it

_SCRATCH, _QABCS = ("scratch", _BY_SA), ("qabcs-data", "GPL-3.0-or-later")
_0AD, _FLARE = ("0ad-data", _BY_SA), ("flare-game", "CC-BY-SA-3.0 or later")
_SCORCHED, _WIDELANDS = ("scorched3d-data", _GPL), ("widelands-data", _GPL)
_BERUSKY, _WESNOTH = ("berusky2-data", _GPL), ("wesnoth-1.16-data", _GPL)
_MINETEST = ("minetest-data", "CC-BY-SA-3.0 or CC-BY-3.0")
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
    Selection("klettres-data", _GPL, "speech", r"klettres/(\w+)/", 1, 300),
    Selection(*_SCRATCH, "music", "Instruments/|Music Loops/|Vocals/(?:Sing|Oooo|Got|Hey)", 0.7),
    Selection(*_QABCS, "music",
              r"noises/(?:accordion|bagpipes|cello|clarinet|dulzaina|electric_guitar|erhu|flute"
              r"|gamba|guitar|hand_organ|harmonica|harp|lute|natural_horn|ney|oboe|organ|piano"
              r"|quena|rabel|recorder|saxophone|trumpet|ukulele|violin|xun|zither|zurna)\.", 1.5),
    Selection(*_SCRATCH, "bird", r"Animal/(?:Bird|Duck|Goose|Owl|Rooster)", 0.7),
    Selection(*_QABCS, "bird",
              r"noises/(?:bird|crane|crow|duck|eagle-owl|goose|iora|owl|pheasant|quail|quetzal"
              r"|rooster|sparrow)\.", 1.5),
    Selection(*_FLARE, "bird", "bird_twitter|forest_owl|raven_loop", 0.8),
    Selection(*_SCORCHED, "bird", "misc/(?:bird|gull|rooster)", 0.8),
    Selection(*_WIDELANDS, "bird", r"animals/(bird\d)", 1.2),
    Selection(*_WESNOTH, "bird", "ambient/birds", 0.4),
    Selection(*_0AD, "bird", "animal/(chicken|peacock)", 0.4),
    Selection(*_SCRATCH, "insect", "Animal/Cricket", 0.3),
    Selection(*_WIDELANDS, "insect", "animals/crickets", 0.3),
    Selection(*_SCORCHED, "frog", "misc/frogs", 0.3),
    Selection(*_WIDELANDS, "frog", "animals/frog", 0.3),
    Selection(*_QABCS, "frog", r"noises/frog\.", 0.3),
    Selection(*_BERUSKY, "frog", r"sound/(frog)\d", 0.3),
    # Wolves stand in for howling dogs, which are easily taken for sirens.
    Selection(*_SCRATCH, "dog", "Animal/(?:Dog|Wolf)", 0.5),
    Selection(*_WIDELANDS, "dog", "animals/wolf", 0.7),
    Selection(*_SCORCHED, "dog", "misc/(?:dog|wolf)", 0.6),
    Selection(*_QABCS, "dog", r"noises/(?:dog|wolf)\.", 0.3),
    Selection(*_SCRATCH, "baby_cry", "BabyCry", 0.3),
    Selection(*_SCORCHED, "siren", "misc/(?:firetruck|policecar)", 0.5),
    Selection(*_STAMPS, "siren", r"/firetruck\.", 0.3),
    Selection("sumo-tools", "CC0-1.0", "horn", "car_horn", 0.5),
    Selection(*_SCORCHED, "horn", "misc/carhorn", 0.2),
    Selection(*_MINETEST, "glass_break", "default_break_glass", 0.5),
    Selection("freedroidrpg-data", _GPL, "glass_break", "Glass_Break", 0.2),
    Selection(*_SCRATCH, "other",
              "Animal/(?:Cat|Kitten|Meow|Horse|SeaLion)|Effects/|Human/(?!Baby|Party)", 7),
    Selection(*_QABCS, "other",
              r"noises/(?:bear|calf|cat|chimpanzee|cow|deer|elephant|foal|horse|hyena|jaguar|lion"
              r"|little_monkey|lynx|moose|pig|sheep|tiger|yak|zebra|spoons|ratchet|tractor)\.", 6),
    Selection(*_0AD, "other",
              r"animal/(?!chicken|peacock|flamingo)([a-z]+_[a-z]*)", 6),
    Selection(*_0AD, "other", r"(?:attack|resource)/\w+/([a-z]+)", 6, 250),
    Selection(*_WIDELANDS, "other",
              r"sound/(?:farm|hammering|metal|mill|sawmill|smiths|stonecutting|woodcutting"
              r"|atlanteans|other)/", 6),
    Selection(*_FLARE, "other", "soundfx/(?:inventory|steps)/|anvil|minecart|falling_rocks", 3),
    Selection(*_STAMPS, "other", r"dishes/(?:bottle|glass)\.", 1),
    Selection(*_0AD, "none", r"ambient/(?:water|weather)/([a-z_]+)", 3),
    Selection(*_FLARE, "none", "environment/(?:rain|cave|open_fire|river|wind)", 1.5),
    *(
        Selection(package, licence, UNLABELLED, pattern, weight, 300)
        for package, licence, pattern, weight in (
            (*_QABCS, "noises/", 8), (*_STAMPS, rf"^{_UNSPOKEN}", 4), (*_SCRATCH, "", 2),
            (*_0AD, "audio/(?:ambient|interface|actor)/", 6), (*_FLARE, "soundfx/", 2),
            (*_SCORCHED, "wav/", 3), (*_WIDELANDS, "sound/", 3), (*_BERUSKY, "sound/sound", 3),
            (*_WESNOTH, "sounds/", 3), (*_MINETEST, "", 2),
            ("ufoai-sound", _MIXED, "", 5), ("lincity-ng-data", _GPL, "sounds/", 4),
            ("megaglest-data", _BY_SA, "sounds/", 3), ("freedroidrpg-data", _GPL, "effects/", 2),
            ("sonic-pi-samples", "CC0-1.0", "samples/", 2), ("lmms-common", _GPL, "samples/", 2),
            ("planetblupi-common", "GPL-3.0-or-later", "sound/", 2),
            ("colobot-common-sounds", "GPL-3.0-or-later", "", 2),
            ("micropolis-data", "GPL-3.0-or-later", "", 1),
            ("simutrans-pak64", "Artistic-1.0", "sound/", 2),
            ("lomiri-sounds", "CC0-1.0, CC-BY or CC-BY-SA, by file", "", 2),
            ("etw-data", _GPL, "", 2), ("searchandrescue-data", "GPL", "sounds/", 2),
            ("lugaru-data", _BY_SA, "Sounds/", 2), ("unknown-horizons", _BY_SA, "sounds/", 1),
            ("minetest-mod-homedecor", "CC-BY-SA-4.0", "", 1),
            ("gnome-shell-pomodoro-data", "GPL-3.0-or-later", "", 0.5),
        )
    ),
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
        for bundle in [*partial.rglob("*.pk3"), *partial.rglob("*.zip")]:
            with zipfile.ZipFile(bundle) as contents:
                sounds = [name for name in contents.namelist() if name.endswith((".ogg", ".wav"))]
                contents.extractall(bundle.parent, sounds)
        partial.rename(root)
    return root

"""Makes the folder `released` with the code of a released commit, which it takes from git.

    .venv/bin/python tests/compatibility/make_released.py
    .venv/bin/python tests/compatibility/make_released.py shipped

It is written against that commit's functions. The files are made once and never changed: a later
release gets a folder and a script of its own. expected.json is what the release reads from them.
`shipped` adds the folder of that name, with models that the release shipped and later ones replace.
"""

# ruff: noqa: E402, I001 (the release, with its own layout, must be on the path first)
import dataclasses
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

COMMIT = "d8ae68d"
HERE = Path(__file__).resolve().parent
OUT = HERE / "released"
SOURCES = ("edge", "export", "tools")

if __name__ == "__main__" and "RELEASE" not in os.environ:
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=HERE.parents[1])
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        path = os.pathsep.join(f"{release}/{name}" for name in (*SOURCES, "tests"))
        variables = {"RELEASE": release, "PYTHONPATH": path, "XDG_STATE_HOME": f"{release}/state"}
        Path(release, "work").mkdir()
        command = [sys.executable, __file__, *sys.argv[1:]]
        sys.exit(subprocess.call(command, cwd=f"{release}/work", env=os.environ | variables))

import keras
import msgspec
import numpy as np

import earmark as api
import rig.device
from earmark.batch.journal import Journal
from earmark.batch.work import Item, Job, detect_in
from earmark.config.loading import load_config
from earmark.demo.sounds import RATE_HZ, SCRIPT, make_scene, to_wav
from earmark.features.log_mel import log_mel
from earmark.inference.card import ClassRule, Provenance
from earmark.inference.store import load_model
from earmark_export.checkpoint import Checkpoint, save_checkpoint
from earmark_export.data.catalogue import find_clips
from earmark_export.data.examples import Examples
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.weights import build_network, get_weights, restore_network
from earmark_export.training.design import Design
from earmark_export.training.job import train_network
from earmark_export.training.settings import Settings
from earmark_host.fleet.operator import Signer
from earmark_host.separation.network import Mrx
from earmark_host.separation.separator import Separator
from earmark_host.separation.spec import MrxSpec
from earmark_host.separation.weights import SeparatorCard, Weights, load_weights, save_weights
from helpers import earmark, tune
from rig.device import Device, Program
from rig.mosquitto import Mosquitto, Subscriber
from rig.postgres import Postgres
from rig.waiting import wait_for

FULL_CONFIG = """format_version = 1
device_id = "van-7"
state_dir = "/var/lib/van"
models = ["general", "/etc/earmark/owls.tflite"]
classes = ["siren", "horn"]
accelerator = "cpu"
input = { source = "mic:USB", channel = 2, rate_hz = 48000, wait = true }
home_assistant = { enabled = true, discovery_prefix = "house/found" }
hours = { listen = ["sunrise-1h to 09:30"], latitude = 52.5, longitude = -1.25 }
alerts = { command = ["aplay", "buzz.wav"], classes = ["siren"], timeout_s = 7 }
metrics = { port = 9101, host = "localhost" }
remote = { public_key = "AAAA", groups = ["north"] }

[rules.siren]
threshold = 0.7
hold_threshold = 0.3
early_threshold = 0.9
min_gap_s = 2
min_duration_s = 0.5

[broker]
url = "mqtts://hub.local:8884"
username = "van-7"
password_file = "/etc/earmark/password"
ca_file = "/etc/earmark/ca.crt"
cert_file = "/etc/earmark/van.crt"
key_file = "/etc/earmark/van.key"
verify = false
protocol = "3.1.1"
outbox_messages = 5000
health_interval_s = 60

[clips]
enabled = true
classes = ["siren", "horn"]
privacy = false
pre_roll_s = 1.5
post_roll_s = 0.25
max_length_s = 9
max_total_mb = 50
max_age_days = 3
send = ["siren"]
send_max_kb = 200
"""
DEVICE_CONFIG = """device_id = "van"
[clips]
enabled = true
privacy = false
pre_roll_s = 0.2
max_length_s = 1
max_age_days = 36500
send = ["siren"]
[remote]
public_key = "{}"
groups = ["north"]
"""
# Under another boot's id, no later run takes the outbox's clock for its own and corrects it.
ON_ANOTHER_BOOT = (
    "from earmark.delivery import clock; clock._boot_id = lambda: 'released'; "
    "from earmark.cli import main; main()"
)
SCENE = make_scene()


def command(*arguments):
    result = earmark(*arguments)
    assert result.returncode == 0, result.stderr + result.stdout
    return result.stdout


def write_clips(folder, sounds):
    for label, samples in sounds.items():
        Path(folder, label).mkdir(parents=True)
        for number in range(3):
            Path(folder, label, f"{number}.wav").write_bytes(to_wav(samples[number * 500 :]))


def configs():
    (OUT / "configs").mkdir()
    for profile in Path(os.environ["RELEASE"]).glob("edge/earmark/profiles/*.toml"):
        shutil.copy(profile, OUT / "configs")
    (OUT / "configs/full.toml").write_text(FULL_CONFIG)
    return {path.name: load_config(str(path)) for path in sorted(OUT.glob("configs/*"))}


def plca():
    write_clips(
        "few",
        {e.label: SCENE[int(e.onset_s * RATE_HZ) : int(e.offset_s * RATE_HZ)] for e in SCRIPT},
    )
    command("learn", "few", "--scenes=8", "-o", OUT / "sounds")
    return api.detect_file("scene.wav", OUT / "sounds")


def yoho():
    """Narrow and untrained. Each kernel has few values, so that git stores it compactly."""
    rng = np.random.default_rng(0)
    spec = msgspec.structs.replace(NetworkSpec.default("yoho", ("one", "two")), widths=(8,) * 16)
    weights = get_weights(build_network(spec, 96))
    for name, value in weights.items():
        if name.endswith("kernel"):
            inputs, is_depthwise = np.prod(value.shape[:-1]), value.shape[-1] == 1
            share = 1 if inputs < 50 else 0.2
            signs = rng.choice([-1, 0, 1], value.shape, p=[share / 2, 1 - share, share / 2])
            kernel = signs * (0.15 if is_depthwise else np.sqrt(2 / share / inputs))
            # Near the identity, or so few channels would soon all fall silent.
            kernel[-1, value.shape[1] // 2] += is_depthwise
            weights[name] = kernel.astype("e")
    features = log_mel(SCENE, spec.front_end)[[range(100, 196), range(880, 976)], :].astype("e")
    rules = (ClassRule("one", 0.6, 0.3, min_gap_s=0.4), ClassRule("two"))
    calibration = Examples(features, [[api.Event("one", 0.25, 0.5)], []])
    checkpoint = Checkpoint(spec, weights, rules, Provenance("Seeded chance"), calibration)
    save_checkpoint(checkpoint, OUT / "narrow.npz")
    command("export", OUT / "narrow.npz", "-o", OUT / "narrow")
    detector, scores = api.load_detector(OUT / "narrow", accelerator="cpu"), []
    for second in SCENE.reshape(-1, RATE_HZ):
        detector.push(second)
        scores.append(list(detector.scores().values()))
    logits = restore_network(checkpoint, 96)(features[..., None].astype("f")).numpy()
    assert np.std(scores, axis=0).min() > 0.03, scores
    return {"scores": scores, "logits": logits.astype(float).round(5).tolist()}


def unfinished_training():
    write_clips("clips", {"music": tune(6), "whoop": SCENE[24_000:72_000]})
    spec = msgspec.structs.replace(NetworkSpec.default("cnn-tcn", ()), widths=(2, 4, 2))
    sizes = {"scenes_per_epoch": 2, "validation_scenes": 1, "batch_scenes": 2}
    settings = Settings(arch="cnn-tcn", epochs=1, optimizer="adam", **sizes)
    best, history = train_network(
        find_clips(Path("clips")), Path("tcn.npz"), settings, Design(spec)
    )
    few = Examples(best.calibration.features[:1, :64], [[]])
    save_checkpoint(dataclasses.replace(best, calibration=few), OUT / "tcn.npz")
    shutil.copy("tcn.resume", OUT)
    return history


def separator():
    keras.utils.set_random_seed(0)
    spec = MrxSpec(8_000, (64, 128), 32, 4, 1, 0.0, 0.3, local_cues=True)
    card = SeparatorCard(spec, scores={"si_sdr_db": 1.5})
    rng = np.random.default_rng(0)
    state = {name: x + rng.uniform(0, 0.3, x.shape) for name, x in Mrx(spec).state().items()}
    save_weights(Weights(card, state), OUT / "separator.npz")
    stems = Separator(load_weights(OUT / "separator.npz")).whole(SCENE[16_000:48_000], RATE_HZ)
    assert np.abs(stems[0] - stems[1]).max() > 0.005
    return stems[:, ::500].astype(float).round(6).tolist()


def sefire():
    for path in Path(api.__file__).parent.glob("models/field.*"):
        shutil.copy(path, OUT / "shipped")
    return api.detect_file("scene.wav", OUT / "shipped/field")


def activity():
    """The shipped activity detector, with the narrow separator in place of its own."""
    shipped, narrow = load_weights(), load_weights(OUT / "separator.npz")
    card = msgspec.structs.replace(narrow.card, integration=shipped.card.integration)
    save_weights(Weights(card, narrow.mrx, shipped.activity), OUT / "shipped/activity.npz")
    detector = Separator(load_weights(OUT / "shipped/activity.npz")).detector
    found = detector.probabilities(SCENE[:96_000].reshape(3, -1), RATE_HZ)
    assert np.ptp(found) > 0.3
    return found.astype(float).round(5).tolist()


def journal():
    """Its keys hold each file's absolute path, so the path is one that means any folder."""
    item = Item(Path("/proc/self/cwd/scene.wav"), "scene.wav")
    os.utime(item.path, (1e9, 1e9))
    job = Job((load_model(OUT / "sounds"),))
    unfinished = Journal(OUT / "events.tsv.resume", job.fingerprint)
    unfinished.find(item)
    unfinished.note(item, detect_in(job, item))
    unfinished.close(finished=False)
    return command("detect", "scene.wav", "--model", OUT / "sounds")


def device(broker, state):
    arguments = ("--config", "device.toml", "--state-dir", state, "--broker", broker.url)
    started = Device(*arguments, "--input", "-")
    started.feed(SCENE[:1_600])
    return started


def fleet():
    """A device is changed and heard by a host and two collectors. Every message is kept."""
    rig.device.EARMARK = (sys.executable, "-c", ON_ANOTHER_BOOT)
    Path("device.toml").write_text(DEVICE_CONFIG.format(Signer.create(Path("key")).public_key))
    shutil.copy("device.toml", OUT)
    with Postgres() as postgres, Mosquitto(Path.cwd()) as broker, Subscriber(broker.port) as heard:
        urls, to = (f"sqlite:///{OUT}/fleet.db", postgres.new_database()), ("--broker", broker.url)
        with (
            Program("fleet", "collect", "--db", urls[0], *to) as first,
            Program("fleet", "collect", "--db", urls[1], *to) as second,
            Program("serve", *to) as host,
        ):
            for program in (first, second, host):
                program.wait_for_log("Subscribed", timeout_s=300)
            with device(broker, "state") as van:
                van.wait_for_log("Connected")
                operator = (*to, "--key", "key", "--device", "van", "--wait", "120")
                command("fleet", "deploy", OUT / "sounds", *operator)
                command(
                    "fleet",
                    "configure",
                    "--classes=siren",
                    "--threshold=siren.min_gap_s=1.5",
                    *operator,
                )
                van.feed(SCENE)
                assert van.finish() == 0
            heard.wait_for("result", timeout_s=300)
            for url in urls:
                wait_for(lambda url=url: "segments" in listing(url, "events"), "the result")
            assert (first.stop(), second.stop()) == (0, 0)
        dump = subprocess.check_output(["pg_dump", "--no-owner", "--inserts", urls[1]], text=True)
        statements = (line for line in dump.splitlines() if line and line[0] not in "-\\")
        (OUT / "fleet.sql").write_text("\n".join(statements) + "\n")
        rows = {
            url.partition(":")[0]: {
                table: list(map(json.loads, listing(url, table).splitlines()))
                for table in ("events", "devices")
            }
            for url in urls
        }
    (OUT / "messages").mkdir()
    index = []
    for number, message in enumerate(heard.messages):
        index.append({"topic": message.topic, "file": f"{number:02}"})
        (OUT / "messages" / index[-1]["file"]).write_bytes(message.payload)
    shutil.copy(next(Path("stems").rglob("result.json")), OUT)
    return {"databases": rows, "messages": index}


def listing(url, table):
    return command("fleet", table, "--db", url, "--format", "jsonl")


def state_folder():
    """That device again, with no broker, and killed while a second siren sounds."""
    broker = Mosquitto(Path.cwd())
    with device(broker, "state") as van:
        van.feed(SCENE)
        van.feed(SCENE[:96_000], paced=True)
        van.wait_for_log("Listening")
        wait_for(lambda: any(Path("state/outgoing").iterdir()), "the clip")
    shutil.copytree("state", OUT / "state")
    with broker, Subscriber(broker.port) as heard, device(broker, "state") as van:
        assert van.finish() == 0
        heard.wait_for("health", state="stopped")
    assert len(heard.events()) >= 4
    return heard.events()


if __name__ == "__main__":
    assert api.__file__.startswith(os.environ["RELEASE"])
    Path("scene.wav").write_bytes(to_wav(SCENE))
    makers = (configs, plca, yoho, unfinished_training, separator, journal, fleet, state_folder)
    folder = OUT
    if sys.argv[1:] == ["shipped"]:
        folder, makers = OUT / "shipped", (sefire, activity)
    folder.mkdir()
    expected = msgspec.json.encode({make.__name__: make() for make in makers})
    (folder / "expected.json").write_bytes(msgspec.json.format(expected, indent=1) + b"\n")

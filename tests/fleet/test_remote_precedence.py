"""Which model and settings a device runs, whatever it missed and however often it restarts."""

import itertools
import json
import shutil

import pytest

from earmark.config.schema import RemoteConfig, RuleConfig
from earmark.errors import ModelError
from earmark.inference.store import load_model
from earmark.messages.commands import (
    Command,
    Envelope,
    Manifest,
    Settings,
    StandIn,
    chunk_digest,
    chunk_topic,
    kept_chunk_topic,
    split_bundle,
)
from earmark.mqtt.connection import Incoming
from earmark.remote import changes
from earmark.remote.changes import apply_settings
from earmark.remote.models import ModelSwitcher
from earmark.settings.stored import MAX_KEPT_MODELS, load_state
from earmark_host.fleet.operator import model_command
from helpers import ROOT
from remote_helpers import started_settings
from rig.forgery import TARGET

NORTH = "group/north"
STORED = ROOT / "tests" / "compatibility"
SMALL = load_model(str(STORED / "released" / "sounds.plca"))
CHUNKS, SEQUENCES = {}, itertools.count(2 * 10**12)


def model(target, name, relabelled=None):
    if name is None:
        return model_command(target, next(SEQUENCES), None)
    card = json.dumps(json.loads(SMALL.card.to_json()) | {"name": name})
    card = card.replace('"horn"', f'"{relabelled or "horn"}"')
    chunks = split_bundle(card.encode() + b"\0" + (b"junk" if name == "bad" else SMALL.content))
    CHUNKS[manifest := Manifest(name, tuple(map(chunk_digest, chunks)))] = chunks
    return model_command(target, next(SEQUENCES), manifest)


def settings(target, *classes, **rules):
    rules = {label: RuleConfig(threshold=value) for label, value in rules.items()}
    return Command(
        target=target, sequence=next(SEQUENCES), settings=Settings(classes or None, rules)
    )


def envelope(kind, own, *trials):
    stand_ins = tuple(map(StandIn, trials))
    return Envelope(
        target=TARGET, sequence=next(SEQUENCES), kind=kind, own=own, stand_ins=stand_ins
    )


class Van:
    """The device's side without its connection. Each model passes its probation."""

    def __init__(self, folder, **config):
        self.folder, self.config, self.fetched = folder, config, []
        self.restart()

    def restart(self, group="north", key=None):
        remote = RemoteConfig(key, (group,))
        self.owner = started_settings(self.folder, remote=remote, **self.config)
        self.models = ModelSwitcher(self.owner)

    def take(self, *messages):
        """Returns the outcomes of the last."""
        for message in messages:
            self.owner.unsent.clear()
            self.models.try_again()
            if message.kind == "model":
                self.models.take(message)
            else:
                apply_settings(self.owner, message)
            self.settle()
        return [x.outcome for _, x in self.owner.unsent if x.sequence == message.sequence]

    def settle(self):
        self.models.advance(None)
        while download := self.models.download:
            target, manifest = download.command.target, download.command.model
            self.fetched.append(manifest.name)
            for n, chunk in enumerate(CHUNKS[manifest]):
                for name in (chunk_topic(target, n), kept_chunk_topic(target, manifest, n)):
                    self.models.take_chunk(Incoming(name, chunk, 0, 1, True))
            self.models.advance(None)
        self.owner.record(on_trial=False, probation=None)

    @property
    def runs(self):
        return self.owner.current.model_names

    @property
    def files(self):
        return len(list(self.owner.folder.glob("model-*.json")))


@pytest.fixture(autouse=True)
def no_trial_process(monkeypatch):
    monkeypatch.setattr(changes, "try_model", lambda path: load_model(str(path)))


@pytest.fixture
def van(tmp_path):
    return Van(tmp_path)


def test_its_own_model_outranks_its_groups_until_it_is_removed(van):
    van.take(model(NORTH, "a"), model(TARGET, "own"))
    assert (van.take(model(NORTH, "b")), van.runs) == (["outranked"], "own")
    van.restart()
    assert (van.take(model(TARGET, None)), van.runs) == (["applied"], "b")
    assert van.owner.effective().model_from == NORTH
    assert (van.take(model(NORTH, None)), van.runs, van.files) == (["applied"], "general", 0)


def test_a_device_that_leaves_a_group_leaves_its_model_and_its_trial(van):
    van.take(model(NORTH, "a"), envelope("settings", None, settings(NORTH, "horn")))
    van.restart("south")
    van.settle()
    now = van.owner.effective()
    assert (van.runs, now.model_from, now.classes, now.on_trial) == ("general", "", (), ())
    van.restart("north")
    van.settle()
    assert van.runs == "a"


def test_the_order_in_which_commands_arrive_does_not_matter(tmp_path):
    first = model(NORTH, "a")
    trial, later = envelope("model", None, model(NORTH, "tried")), model(NORTH, "b")
    for number, (messages, runs) in enumerate([((first, trial), "tried"), ((trial, later), "b")]):
        for step in (1, -1):
            van = Van(tmp_path / f"{number}{step}")
            van.take(*messages[::step])
            assert van.runs == runs


def test_few_models_are_kept_and_going_back_to_one_fetches_nothing(van):
    van.take(*(model(NORTH, name) for name in "abcde"))
    assert van.files == MAX_KEPT_MODELS
    assert (van.take(model(NORTH, "d")), van.runs) == (["applied"], "d")
    van.owner.roll_back(van.owner.current, ModelError("It failed", ""))
    van.settle()
    assert (van.runs, van.fetched) == ("c", list("abcde"))


def test_a_model_that_failed_is_not_tried_again_and_hides_no_other(van):
    van.take(model(NORTH, "a"), bad := model(TARGET, "bad"))
    van.restart()
    van.take(bad, model(NORTH, "b"))
    assert (van.runs, van.fetched) == ("b", ["a", "bad", "b"])


@pytest.mark.parametrize(("ending", "runs"), [("put back", "a"), ("promoted", "tried")])
def test_a_trial_of_a_model_leaves_nothing_behind(van, ending, runs):
    van.take(model(NORTH, "a"), model(NORTH, "bad"), envelope("model", None, model(NORTH, "tried")))
    van.restart()
    assert (van.runs, van.owner.effective().on_trial) == ("tried", ("model of group/north",))
    last = envelope("model", None) if ending == "put back" else model(NORTH, "tried")
    assert (van.take(last), van.runs, van.owner.effective().on_trial) == (["applied"], runs, ())
    van.take(model(NORTH, "b"))
    assert (van.runs, van.fetched) == ("b", ["a", "bad", "tried", "b"])


def test_a_trial_of_settings_leaves_the_devices_own_and_what_it_had_applied(van):
    van.take(settings(NORTH, "siren"), settings(NORTH, "sirene"), own := settings(TARGET, dog=0.7))
    before = van.owner.effective()
    van.take(envelope("settings", own, settings(NORTH, "dog")))
    van.restart()
    assert (van.owner.effective().classes, van.owner.effective().rules) == (("dog",), before.rules)
    assert van.take(envelope("settings", own)) == ["applied"]
    assert van.owner.effective() == before


def test_an_envelope_brings_the_devices_own_settings_if_it_missed_them(van):
    van.take(envelope("settings", settings(TARGET, dog=0.7)))
    assert van.owner.effective().rules == {"dog": {"threshold": 0.7}}


def test_classes_that_came_with_a_model_go_back_with_it(tmp_path):
    van = Van(tmp_path, classes=("horn",))
    van.take(settings(NORTH, "owl"), envelope("model", None, model(NORTH, "owls", "owl")))
    assert (van.runs, van.owner.effective().classes) == ("owls", ("owl",))
    van.take(envelope("model", None))
    now = van.owner.effective()
    assert (van.runs, now.classes, now.rejected) == ("general", ("horn",), {NORTH: ("classes",)})


def test_a_way_back_that_lacks_a_class_waits_for_the_settings(van):
    van.take(model(NORTH, "owls", "owl"), settings(NORTH, "owl"))
    assert (van.take(model(NORTH, None)), van.runs) == (["rejected"], "owls")
    van.take(settings(NORTH))
    assert (van.runs, van.owner.state.reports["model"].outcome) == ("general", "applied")


def test_what_50cfdc5_stored_runs_on_and_can_be_undone(tmp_path):
    van = Van(shutil.copytree(STORED / "50cfdc5" / "remote", tmp_path / "state"))
    before, state = van.owner.effective(), van.owner.state
    assert (van.runs, before.classes, before.rules, before.rejected) == (
        *("later", ("siren",), {"siren": {"min_gap_s": 1.5}}, {NORTH: ("hours",)}),
    )
    assert (len(state.models), state.probation is not None) == (2, True)
    van.take(envelope("settings", None, settings(NORTH, "horn")), envelope("settings", None))
    assert van.owner.effective() == before
    van.take(model(TARGET, None))
    assert (van.runs, van.fetched) == ("sounds", [])


def test_an_upgrade_does_not_bring_back_a_model_that_the_groups_had_replaced(van):
    own, newer = model(TARGET, "own"), model(NORTH, "a")
    van.take(newer)
    sequences = van.owner.state.sequences | {f"earmark-fleet/{TARGET}/model": own.sequence}
    van.owner.record(commands={}, sequences=sequences)
    van.take(own, newer)
    assert (van.runs, van.fetched) == ("a", ["a"])


def test_the_state_keeps_a_form_that_the_release_before_reads(van):
    van.take(model(TARGET, "own"), model(NORTH, "a"))
    van.owner.record()
    state = load_state(van.owner.folder)
    assert (state.format_version, state.reports) == (1, {})


def test_a_new_key_ends_all_that_the_earlier_one_sent(tmp_path):
    van = Van(tmp_path)  # as an earlier release, it records no key
    van.take(model(NORTH, "new"), settings(TARGET, "horn"))
    for _ in range(2):
        van.restart(key="stolen")
        assert (van.owner.current.model_names, van.owner.current.labels) == ("new", ("horn",))
    van.restart(key="next")
    assert (van.owner.current.model_names, van.owner.current.config.classes) == ("general", ())
    assert van.owner.state.sequences == {}  # a thief's could be too high to follow
    assert load_state(tmp_path / "remote.earlier-key").models

"""A remote change reaches every device that it names, and leaves no chosen class unheard."""

import pytest

from earmark_host.fleet.signer import Signer
from helpers import assert_refused, earmark
from remote_helpers import deaf_device, operate
from rig import secure
from rig.device import Device
from rig.forgery import DEVICE, Managed
from rig.waiting import wait_for

VAN = (f"--device={DEVICE}", "--wait=120")


def inputs(first, second):
    """Two inputs that never open, with these lines in their tables."""
    tables = {"a": first, "b": second}.items()
    return "".join(f"[[inputs]]\nname = '{x}'\nsource = 'mic:no {x}'\n{y}\n" for x, y in tables)


def start(managed):
    flags = ("--config", managed.folder / "device.toml", "--broker", managed.broker.url)
    return Device(*flags, "--device-id", DEVICE)


def last_health(managed, name=DEVICE):
    reports = [x for x in managed.subscriber.decoded("health") if x["device"] == name]
    return reports[-1] if reports else {}


@pytest.mark.parametrize(
    "settings",
    [
        "classes = ['siren']\ninput.source = 'mic:no card'",
        "rules.siren.threshold = 0.7\ninput.source = 'mic:no card'",
        inputs("classes = ['siren']", ""),
        "classes = ['siren']\n" + inputs("", "models = ['general']"),
    ],
    ids=["classes", "a rule", "an input's classes", "one of two inputs"],
)
def test_a_model_that_lacks_a_chosen_class_is_rejected(tmp_path, settings):
    with Managed(tmp_path, settings) as managed, start(managed) as device:
        result = operate(managed, "deploy", "music-loudness", *VAN)
        assert (result.returncode, "rejected" in result.stdout) == (1, True), device.log
        assert "'siren'" in result.stdout
        device.stop()
        assert managed.subscriber.wait_for("health", state="stopped")["model"] == "general"


def test_classes_sent_ahead_let_the_model_in_and_cannot_then_be_withdrawn(tmp_path):
    with Managed(tmp_path, "classes = ['siren']") as managed:
        with deaf_device(managed) as device:
            assert operate(managed, "configure", "--classes=music-loudness", *VAN).returncode == 1
            assert operate(managed, "deploy", "music-loudness", *VAN).returncode == 0
            wait_for(lambda: "rejected" not in last_health(managed)["settings"], "the classes")
            reset = operate(managed, "configure", "--reset", *VAN)
            assert (reset.returncode, "'siren'" in reset.stdout) == (1, True)
            device.stop()
        managed.subscriber.wait_for("health", state="stopped")
        before = len(managed.subscriber.under("health"))
        with deaf_device(managed):
            health = managed.subscriber.wait_for("health", after=before, state="no_input")
    assert (health["model"], health["settings"]["classes"]) == (
        "music-loudness",
        ["music-loudness"],
    )


def test_a_class_added_to_the_config_rolls_back_a_model_that_lacks_it(tmp_path):
    with Managed(tmp_path) as managed:
        with deaf_device(managed) as device:
            assert operate(managed, "deploy", "music-loudness", *VAN).returncode == 0
            device.stop()
        config = tmp_path / "device.toml"
        config.write_text(f"classes = ['siren']\n{config.read_text()}")
        with deaf_device(managed):
            report = managed.subscriber.wait_for("change/model", outcome="rolled_back")
            wait_for(lambda: last_health(managed)["model"] == "general", "its own model")
    assert "'siren'" in report["detail"]


def test_a_class_that_would_reach_no_input_is_rejected(tmp_path):
    settings = inputs("classes = ['dog']", "models = ['music-loudness']")
    with Managed(tmp_path, settings) as managed, start(managed):
        result = operate(managed, "configure", "--classes=siren", *VAN)
    assert (result.returncode, "No input would hear 'siren'" in result.stdout) == (1, True)


def test_scientific_names_outlive_a_change_and_count_as_chosen(tmp_path):
    settings = "models = ['birdnet']\nrules.'Strix aluco'.threshold = 0.7"
    with Managed(tmp_path, settings) as managed, deaf_device(managed):
        assert operate(managed, "configure", "--hours=22:00 to 06:00", *VAN).returncode == 0
        wait_for(lambda: "hours" in last_health(managed)["settings"], "the hours")
        assert last_health(managed)["settings"]["rules"] == {"Strix aluco": {"threshold": 0.7}}
        result = operate(managed, "deploy", "music-loudness", *VAN)
    assert (result.returncode, "no longer hear 'Strix aluco'" in result.stdout) == (1, True)


def test_a_change_does_not_undo_one_that_the_broker_forgot(tmp_path):
    with Managed(tmp_path) as managed:
        operate(managed, "configure", f"--device={DEVICE}", "--classes=siren", "--wait=0")
        managed.broker.kill()
        managed.broker.start()
        operate(managed, "configure", f"--device={DEVICE}", "--threshold=0.8", "--wait=0")
        with deaf_device(managed):
            wait_for(lambda: "rules" in last_health(managed).get("settings", {}), "the change")
        assert last_health(managed)["settings"]["classes"] == ["siren"]


def test_repeated_flags_all_count(tmp_path):
    with Managed(tmp_path) as managed, deaf_device(managed), deaf_device(managed, name="van-2"):

        def outcomes(*arguments):
            result = operate(managed, *arguments, "--wait=120")
            assert result.returncode == 0, result.stderr
            return [row.split("\t")[:2] for row in result.stdout.splitlines()[1:]]

        def settings(name):
            return last_health(managed, name).get("settings", {})

        both, flags = [["van-1", "applied"], ["van-2", "applied"]], ("--device=van-2", *VAN)
        assert outcomes("configure", "--threshold=dog=0.7", *VAN) == both[:1]
        assert outcomes("configure", "--classes=dog", "--classes=horn", *flags) == both[::-1]
        for name in ("van-1", "van-2"):
            wait_for(lambda x=name: settings(x).get("classes") == ["dog", "horn"], "the classes")
        assert ["rules" in settings(name) for name in ("van-1", "van-2")] == [True, False]
        assert outcomes("configure", "--hours=always", "--group=north", *VAN) == [*both, both[0]]
        assert outcomes("deploy", "general-lite", *flags) == both[::-1]
        wrong = operate(managed, "configure", "--reset", "--device=x", "--device=y", "--wait=2")
        assert_refused(wrong, 1, "named 'x'", "named 'y'")


def test_a_member_that_the_acl_does_not_list_is_pointed_out(tmp_path):
    key = Signer.create(tmp_path / "operator.key").public_key
    with secure.shipped_broker(tmp_path) as broker:
        remote = f"[remote]\npublic_key = '{key}'\ngroups = ['north']"
        config = secure.login_config(tmp_path, broker.url, "van-1", remote)
        with Device("--config", config, "--input=-") as device:
            device.wait_for_log("Connected")
            operator = secure.login_config(tmp_path, broker.url, "operator")
            change = ("--group=north", "--classes=dog", "--wait=3")
            result = earmark("fleet", "configure", "--config", operator, *change, cwd=tmp_path)
    assert "applied" not in result.stdout
    assert "topic read earmark-fleet/group/north/#" in result.stderr

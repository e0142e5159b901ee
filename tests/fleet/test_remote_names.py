"""A model's name in a setting follows the model that is deployed in its place."""

from earmark_host.commands.remote import configure
from helpers import copy_model
from remote_helpers import operate
from rig.forgery import DEVICE, Managed
from rig.hook import Hook
from rig.waiting import wait_for


def test_a_new_class_gets_its_alerts_and_its_clips(tmp_path, scene):
    def rename(card):
        next(x for x in card["classes"] if x["label"] == "horn")["label"] = "klaxon"

    (folder := tmp_path / "new").mkdir()
    model, alerted = copy_model(folder, change=rename), tmp_path / "alerted"
    alerted.touch()
    with Hook() as hook:
        settings = f"""
            alerts.classes = ["general"]
            alerts.url = "{hook.url}"
            alerts.command = ["sh", "-c", "echo $EARMARK_LABEL >> {alerted}"]
            clips = {{enabled = true, classes = ["general"], send = ["general"]}}
        """
        with Managed(tmp_path, settings) as managed:
            device = managed.start()
            result = operate(managed, "deploy", model, f"--device={DEVICE}", "--wait=0")
            assert result.returncode == 0, result.stderr

            def is_applied():
                device.feed(scene[:1_600])
                reports = managed.subscriber.decoded("change/model")
                return any(report["outcome"] == "applied" for report in reports)

            wait_for(is_applied, "the model", 120)
            device.feed(scene)
            end = managed.subscriber.wait_for("event", label="klaxon", phase="end")
            assert end.get("clip")
            wait_for(lambda: end["id"] in hook.accepted_ids(), "its post")
            wait_for(lambda: "klaxon" in alerted.read_text(), "its command")
            wait_for(lambda: end["id"] in str(managed.subscriber.under("clip")), "its clip")


def test_the_help_explains_each_option_and_says_which_can_be_repeated():
    assert [
        x.name for x in configure.params if x.multiple and "repeated" not in (x.help or "")
    ] == []

import click
import pytest
from click.testing import CliRunner

from earmark_export.commands.options import tflite_output_option


@click.command()
@tflite_output_option
def show(output):
    click.echo(output)


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("owls", "taken.tflite"):
        (tmp_path / name).mkdir()


@pytest.mark.parametrize("given", ["owls", "owls.tflite", "./owls"])
def test_a_model_may_be_named_after_a_folder(given):
    assert CliRunner().invoke(show, ["-o", given]).output == "owls.tflite\n"


@pytest.mark.parametrize("given", ["owls/", ".", "..", "", "taken", "taken.tflite"])
def test_a_folder_is_refused(given):
    result = CliRunner().invoke(show, ["-o", given])
    assert result.exit_code == 2
    assert "is a folder. Give a name" in result.output

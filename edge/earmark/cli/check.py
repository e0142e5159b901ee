"""`earmark check`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from earmark.errors import EarmarkError
from earmark.options import config_from, device_options


@click.command()
@device_options
@click.option("--test-notice", is_flag=True, help="Send a test notice to the url of each alert.")
def check(test_notice: bool, **flags: Any) -> None:
    """Try everything that `run` needs, and say how to fix what fails.

    A file named `environment` beside the config sets variables, as it does for the service.
    """
    from earmark.service.checks import checks_of
    from earmark.service.environment_file import FILE_NAME, load_environment
    from earmark.service.vehicle_checks import vehicle_checks_of

    config, passed = config_from(**flags), []
    config_path = Path(flags["config"] or "")
    variables_path = config_path.parent / FILE_NAME

    def check_variables() -> str:
        return f"{variables_path} sets {', '.join(load_environment(variables_path)) or 'nothing'}"

    if config_path.is_file() and variables_path.is_file():
        passed.append(_report("variables", check_variables))
    checks = (*checks_of(config, test_notice), *vehicle_checks_of(config))
    passed += [_report(name, attempt) for name, attempt in checks]
    if not all(passed):
        sys.exit(1)


def _report(name: str, attempt: Callable[[], str]) -> bool:
    try:
        click.echo(f"ok    {name:<9} {attempt()}")
    except EarmarkError as error:
        click.echo(f"FAIL  {name:<9} {error}")
        return False
    return True

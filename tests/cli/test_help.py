"""What `--help` shows, for every command."""

import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from upmrd.cli.app import app


def commands(command, words=()):
    yield pytest.param(command, words, id=" ".join(words) or "upmrd")
    for name, one in getattr(command, "commands", {}).items():
        yield from commands(one, (*words, name))


@pytest.mark.parametrize(("command", "words"), list(commands(get_command(app))))
def test_help_shows_every_text_whole_and_no_python_type(command, words):
    shown = CliRunner().invoke(app, [*words, "--help"]).stdout
    assert not re.search(r"<[a-z].*>|\[\[|[{}]", shown)
    for part in (command, *command.params, *getattr(command, "commands", {}).values()):
        assert "".join(part.help.split()) in "".join(shown.split())

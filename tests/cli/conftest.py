import sys
import warnings

import pytest

import stochepi as se
from stochepi.cli import main


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs a command in a fresh folder, and gives its status, its output and its messages."""

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["stochepi", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as end:
            warnings.simplefilter("always", se.StochepiWarning)
            main()
        return end.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return command


@pytest.fixture
def run(command):
    """Gives the output of a command, or the messages of one that is to fail."""

    def run(*arguments, status=0):
        found, out, err = command(*arguments)
        assert found == status, err
        return err if status else out

    return run

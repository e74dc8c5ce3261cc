"""Progress bars."""

from support import study


def test_terminals_and_notebooks_show_the_rate_and_the_time_left(monkeypatch, capsys):
    from stochepi.io import progress

    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    study(3000)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_watched", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    study(3000)
    shown = capsys.readouterr().err
    assert "paths/s" in shown and "s left" in shown
    monkeypatch.setattr(progress, "_in_notebook", lambda: True)
    study(3000)
    assert "██ 100% " in capsys.readouterr().out

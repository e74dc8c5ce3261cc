"""Scenario files."""

import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochepi as se
from stochepi.catalogue import entries


@pytest.mark.parametrize("name", entries())
def test_catalogue_entries_survive_printing_and_pickling(name):
    problem = se.load(name)
    assert se.loads(se.dumps(problem)) == problem == pickle.loads(pickle.dumps(problem))


@given(
    st.lists(st.from_regex(r"[A-Zα-ω][a-z0-9_]{0,4}", fullmatch=True), min_size=3, max_size=3, unique=True),
    st.floats(0, 1e15),
    st.floats(-1e300, 1e300),
)
def test_printing_and_parsing_a_model_returns_it(names, start, rate):
    a, b, k = names
    model = se.Model({a: start, b: 0}, {k: rate}, flows=[f"{a} -> {b}: {k}*{a}"])
    again = se.loads(se.dumps(model)).model
    assert again == model and (again.states[a], again.parameters[k]) == (start, rate)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_scenario_opens_however_it_was_saved(tmp_path, encoding):
    text = "# Modèle\n" + se.dumps(se.load("sir-logistic"))
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert se.load(tmp_path / "s.toml") == se.load("sir-logistic")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[model]\nstates = {S = 1}\nflow = []", r"\[model\]: unknown key 'flow'. Did you mean 'flows'"),
        ("[model]\nstates = {S = 0,5}", "line 2"),
        ("[modle]", "Did you mean 'model'"),
        ("", "needs states"),
        ('["line 9"]\n["line 9"]', "at line 2"),
    ],
)
def test_a_bad_scenario_names_the_place(text, words):
    with pytest.raises(se.ModelError, match=words):
        se.loads(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"flows = [0x{'f' * 4000}]", "flows: expected text in quotes, got a very large int"),
        ("drift.S = " + f"{{ {'a.' * 200}a = " * 20 + "1" + " }" * 20, "drift, 'S': expected a number"),
        ("drift" + ".a" * 2000 + " = 1", "nested too deeply"),
        ("drift" + """ . "a".'b'""" * 1000 + " = 1", "nested too deeply"),
        ("flows = " + "[" * 2000, "nested too deeply"),
    ],
    ids=["digits", "tables", "dotted key", "quoted key", "lists"],
)
def test_a_value_too_large_to_print_is_refused_like_any_other(text, words):
    with pytest.raises(se.ModelError, match=words):
        se.loads("[model]\nstates = {S = 1}\n" + text)


def test_names_too_long_to_compare_quickly_get_no_suggestion():
    with pytest.raises(se.ModelError, match="Choose from"):
        se.Model({"S" * 150: 1}, signed=["S" * 151])


def test_unusual_spaces_survive_printing():
    model = se.Model({"S": 1}, drift={"S": "1\u00a0+\u202fS"}, noise={"W": {"S": 1}, "W\u200b": {"S": 2}})
    assert se.loads(se.dumps(model)).model == model


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "mine.toml").write_text("[model]\nstates = {S = 7}")
    assert se.load("~/mine.toml").model.states["S"] == 7


@pytest.mark.parametrize(
    ("path", "words"),
    [
        (".", "it is a folder"),
        ("a" * 5000, "too long"),
        ("a\0b.toml", "no path can hold"),
        ("~a\0/b.toml", "no path can hold"),
        ("~no-such-user/b.toml", "no such file"),
        (None, "expected a path"),
    ],
    ids=["folder", "long", "zero byte", "zero byte in a user", "unknown user", "none"],
)
def test_a_path_that_is_no_file_is_refused_with_the_cause(path, words):
    with pytest.raises(se.ModelError, match=words):
        se.load(path)


def test_a_folder_does_not_hide_the_catalogue_entry_of_its_name(tmp_path, monkeypatch):
    expected = se.load("sir-logistic")
    (tmp_path / "sir-logistic").mkdir()
    monkeypatch.chdir(tmp_path)
    assert se.load("sir-logistic") == expected


@pytest.mark.parametrize("verb", [se.loads, se.dumps])
def test_printing_and_parsing_refuse_other_things(verb):
    with pytest.raises(se.ModelError, match="expected"):
        verb(b"[model]")

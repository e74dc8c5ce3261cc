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
    ],
)
def test_a_bad_scenario_names_the_place(text, words):
    with pytest.raises(se.ModelError, match=words):
        se.loads(text)

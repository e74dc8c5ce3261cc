"""The code in the README, the docs and the examples runs."""

import re
import shlex
from pathlib import Path

import pytest
from support import python

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# Each example, with words that it prints only if it has done its job.
EXAMPLES = {
    "boarding_school": "beta = 1.669",
    "bogdanov": "before the outbreak     0.100   0.02",
    "economy": "Ulyanovsk, social criterion",
    "extinction": "0.250",
    "feedback_worth": "the noise-free plan",
    "forecast": "SIMULATED",
    "hospital_lockdown": "more than at 200",
    "measles": "30.427 (30.55)",
    "noisy_papers": "Feedback gains",
    "seir_hcd": "r = 0.15: No plan keeps",
    "seir_hcd_fit": "SIMULATED",
    "simple_rule": "the best such rule",
    "sirvd": "0.796570",
    "towns": "11.8 towns are reached",
    "vaccine_sharing": "the best plan",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def succeeds(folder, *arguments):
    done = python(*arguments, cwd=folder)
    assert done.returncode == 0 and "StochepiWarning" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:python|console)")], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / text.split()[1]).write_text(text, "utf-8")
    succeeds(tmp_path, "-c", "\n".join(blocks(page, "python")))
    for line in "".join(blocks(page, "console")).splitlines():
        succeeds(tmp_path, "-m", *shlex.split(line))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_modules_that_a_page_names_exist(page):
    folders = ("stochepi", "montecarlo", "pde", "deterministic", "network", "tests")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / page).read_text("utf-8"))
    assert named and [name for name in named if not any(path.match(name) for path in files)] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs(path, tmp_path):
    assert EXAMPLES[path.stem] in succeeds(tmp_path, path, *["ulyanovsk"] * (path.stem == "economy"))


@pytest.mark.slow
def test_seir_hcd_is_fitted_to_novosibirsk_and_its_budget_explained(shared, tmp_path):
    printed = succeeds(tmp_path, ROOT / "examples" / "seir_hcd_fit.py", shared / "novosibirsk.csv")
    assert "1,38" in printed and "No plan keeps spend <= income" in printed

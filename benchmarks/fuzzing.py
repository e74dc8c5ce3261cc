"""Coverage-guided fuzzing of all that reads a user's text, with atheris.

    python -m benchmarks.fuzzing expressions|scenarios|tables [seconds]
    python -m benchmarks.fuzzing expressions|scenarios|tables out/fuzzing/.../crash-...   runs one input again

Bad input must end in a StochepiError. Any other exception, a warning that is not ours, or a hang is a finding: the run
stops, and leaves the input in out/fuzzing. The corpus stays there too, so the next run goes on from this one.
"""

import argparse
import contextlib
import datetime
import functools
import gzip
import io
import random
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import atheris
import numpy as np
import openpyxl

# The public names are imported on first use, so each is named here in order to be instrumented.
with atheris.instrument_imports(include=["stochepi", "tomllib"]):
    from stochepi import Model, Problem, StochepiError, StochepiWarning, dumps, load, loads, read_series
    from stochepi.catalogue import entries
    from stochepi.model.parse_policy import system_of

OUT = Path(__file__).parent.parent / "out" / "fuzzing"
SECONDS = 600
SECONDS_PER_INPUT = 10  # a usual input takes milliseconds, so a longer one has hung
LONGEST_INPUT = 4096


@dataclass(frozen=True)
class Target:
    """What is fuzzed, the inputs to start from, and the words to try in them."""

    run: Callable[[bytes, Path], None]  # takes the input, and a file that it may write
    seeds: Callable[[], Iterator[bytes]]
    tokens: list[str]
    mutate: Callable[[bytes, int, int], bytes] | None = None  # in place of libFuzzer's own changes


# Expressions. Each line of an input is a letter, a space, and a text for that letter's place in a small problem.

PLACES = {
    "a": ("parameter", "0.5"),
    "b": ("derived", "2*a"),
    "s": ("start", "1"),
    "f": ("flow", "S -> I: a*S*I"),
    "r": ("rate", "b*I + u*I"),
    "d": ("drift", "0"),
    "n": ("noise", "0.1*I"),
    "o": ("observable", "S + I"),
    "p": ("second observable", "I"),
    "l": ("low bound", "0"),
    "u": ("high bound", "1"),
    "w": ("event time", "1"),
    "e": ("event", "I + 1"),
    "h": ("history", "0"),
    "c": ("cost", "I + u**2"),
    "z": ("terminal cost", "0"),
    "t": ("horizon", "10"),
    "m": ("domain", "1000"),
    "k": ("constraint", "I <= 50"),
    "x": ("decision", "5"),
    "y": ("rule", "0"),
    "g": ("grouped flow", "X[i] -> X[j]: C[i, j]*X[i]"),
    "j": ("grouped start", "N[age]/2"),
    "q": ("key", "share[age]"),
    "v": ("grouped observable", "X[age]/sum(X)"),
    "i": ("condition", "I > doses"),
}
GROUPED_PARAMETERS = {"N[age]": [10, 20], "C[age, age]": [[0, 1], [2, 0]]}
INPUTS = {
    "doses": {"times": [0, 4, 8], "values": [1, 0, 3]},
    "line[age]": {"times": [0, 3, 12], "values": [[1, 2], [0, 2], [5, 1]], "between": "linear"},
}
EXPRESSION_TOKENS = [
    *["+", "-", "*", "/", "**", "^", "<", "<=", ">", ">=", "==", "!=", "(", ")", ",", "`", ":", "->", "→", "−", "×"],
    *["exp(", "log(", "where(", "lag(", "min(", "integral(", "final(", "peak(", "tau", "inf", "1e308"],
    *["probability(", "mean(", "first_time(", "0.05"],
    *[
        "mod(",
        "floor(",
        "ceil(",
        "sum(",
        " for ",
        "[",
        "]",
        "'",
        "[age]",
        "[i + 1]",
        "['40+']",
        "'2021-01-03'",
        "doses",
    ],
]
# Each of these can take the place of a name or a number, which itself goes where the _ is.
TERMS = [
    *["S", "I", "u", "a", "b", "tau", "o", "p", "t", "pi", "inf", "0", "1", "0.5", "1e308", "1e-320", "`_`", "(-_)"],
    *["(_+t)", "(a-_)", "(_*_)", "(1/_)", "(_/0)", "(2**_)", "(_**0.5)", "(_<t)", "(I>=_)", "(_==a)", "(0<_<=1)"],
    *["exp(_)", "log(_)", "sqrt(_)", "sin(_)", "cos(_)", "tanh(_)", "abs(_)", "min(_,t)", "max(a,_,1)"],
    *["where(_,a,I)", "where(t<1,_,0)", "lag(_,tau)", "lag(I,_)", "lag(u,_)", "integral(_)", "final(_)"],
    *["mean(_)", "mean(peak(_))", "probability(_)", "probability(final(_)>1)", "probability(first_time(_)<1)"],
    *["mod(_,7)", "mod(t,_)", "floor(_)", "ceil(t*_)", "doses", "lag(line[i],_)", "line['0-19']", "'2021-01-03'"],
    *["X", "X[_]", "X[i+1]", "C[i,_]", "N['40+']", "sum(_)", "sum(_ for i)", "sum(X[j]*_ for j)", "age", "i", "j"],
    "reproduction_number(_)",
]


def mutate_terms(data: bytes, longest: int, seed: int) -> bytes:
    """Changed bytes seldom parse, so every other change puts a whole term in place of a word."""
    chance = random.Random(seed)
    words = list(re.finditer(rb"\b[\w.]+\b(?!\(| =)", data))
    if not words or chance.random() < 0.5:
        return atheris.Mutate(data, longest)
    word = chance.choice(words)
    term = chance.choice(TERMS).encode().replace(b"_", word[0])
    return (data[: word.start()] + term + data[word.end() :])[:longest]


def run_expressions(data: bytes, _: Path) -> None:
    text = dict(PLACES.values())
    for line in data.decode(errors="replace").split("\n"):
        if line[:1] in PLACES:
            text[PLACES[line[0]][0]] = line[2:]
    model = Model(
        groups={"age": ["0-19", "40+"]},
        start="2021-01-01",
        inputs=INPUTS,
        states={"S": 99, "I": text["start"], "X[age]": text["grouped start"]},
        parameters={"a": text["parameter"], "b": text["derived"], "tau": 2, **GROUPED_PARAMETERS},
        controls={"u": (text["low bound"], text["high bound"])},
        flows=[text["flow"], f"I ->: {text['rate']}", text["grouped flow"]],
        drift={"S": text["drift"]},
        noise={"W": {"I": text["noise"]}},
        observables={"o": text["observable"], "p": text["second observable"], text["key"]: text["grouped observable"]},
        events=[{"at": text["event time"], "set": {"I": text["event"]}}, {"when": text["condition"], "set": {"S": 1}}],
        history={"I": text["history"]},
    )
    Problem(
        model,
        cost=text["cost"],
        terminal_cost=text["terminal cost"],
        horizon=text["horizon"],
        domain={"I": (0, text["domain"])},
        constraints=[text["constraint"]],
        decisions={"tau": (0, text["decision"])},
    )
    # This is what every verb does with its `policy`, before the seconds that it takes to compile.
    system = system_of(model, {"u": text["rule"]})
    system.schedule().times(system.constants, 10)


def expression_seeds() -> Iterator[bytes]:
    for letter, (_, text) in PLACES.items():
        yield f"{letter} {text}".encode()
    yield b"y 0.5*(lag(o, tau) > 10)\nu 1 - lag(I, 1)/100\nh exp(t)\nr where(t < tau, a, b)*lag(u*I, 2)"
    yield b"k probability(peak(I) > a) <= 0.05\nk 0 <= mean(integral(u))/mean(final(S)) <= 1"
    yield b"k 0 <= integral(u*lag(I, 1)) <= final(max(S, o, 1))\nf 2 S + I -> 3 I: abs(sin(t))\np `o`^2"
    yield b"g X[i] -> X[i + 1]: line[i]*(mod(t, 7) < 5)\nv sum(C[age, j]*X[j] for j)\nr lag(doses, 1)*floor(t/3)"
    for name in entries():
        problem = load(name)
        model = problem.model
        ours = dict.fromkeys(model.states, "I") | dict.fromkeys(model.controls, "u")
        ours |= dict.fromkeys(model.parameters, "a") | dict.fromkeys(model.observables, "o")
        texts = [("r", flow.partition(":")[2]) for flow in model.flows]
        texts += [("c", str(problem.cost)), *(("k", constraint) for constraint in problem.constraints)]
        for letter, text in texts:
            yield (f"{letter} " + "".join(ours.get(word, word) for word in re.split(r"(\W)", text))).encode()


# Scenarios. An input is a file.

SMALL_SCENARIO = """\
[model]
states = { S = "N - I", I = 1, x = -1 }
parameters = { N = 100, a = 0.5, b = "2*a", tau = 2 }
controls = { u = [0, "S/N"] }
flows = ["S -> I: a*S*lag(I, tau)", "I ->: b*I"]
drift = { x = "u - x" }
noise = { W = { x = 0.1 } }
observables = { o = "S + I" }
events = [{ at = "tau", set = { I = "I + 1" } }]
history = { I = "exp(t)" }
signed = ["x"]
[problem]
cost = "I + u**2"
terminal_cost = "o"
exit_cost = 1
horizon = 10
discount = 0.1
domain = { I = [0, inf], x = [-5, 5] }
reflect = ["x.high"]
constraints = ["0 <= integral(u) <= N"]
decisions = { tau = [1, 5] }
maximize = false
intervals = 4
"""
GROUPED_SCENARIO = """\
[model]
groups = { age = ["0-19", "40+"], town = 2 }
start = 2021-01-01
initial_time = 1
labels = { I = "Ill" }
states = { "I[age]" = [1, 2], "x[age, town]" = 0, "I['40+']" = 3 }
flows = ["I[a] ->: sum(C[a, b]*I[b] for b)*doses + line[a]", "x[a, i] -> x[a, j]: M[i, j]*wide[a]"]
events = [{ when = "sum(I) > 5", set = { "I[a]" = "N[a]" } }]
[model.parameters]
"N[age]" = { file = "people.csv", column = "people" }
"C[age, age]" = { file = "contacts.csv", decimal = "." }
"M[town, town]" = { sparse = [[0, 1, 0.5]] }
[model.inputs]
doses = { times = [2021-01-01, 2021-01-08], values = [1, 2], until = inf }
"line[age]" = { times = [0, 5], values = [[1, 2], [3, 4]], between = "linear" }
"wide[age]" = { file = "doses.csv", column = ["0-19", "40+"], time = "date" }
"""
# The files that it names.
SCENARIO_FILES = {
    "people.csv": "age,people\n40+,20\n0-19,10\n",
    "contacts.csv": ",0-19,40+\n0-19,1,2\n40+,3,4\n",
    "doses.csv": "date,0-19,40+\n2021-01-01,1,2\n2021-01-02,3,4\n",
}
SCENARIO_TOKENS = [
    *re.findall(r"\w+ = ", GROUPED_SCENARIO),
    *["by = ", "where = ", "sheet = ", "repeats = ", "missing = ", '"2021-01"', "12:00:00", "T00:00:00Z"],
    *EXPRESSION_TOKENS,
    *re.findall(r"^\w+ = |^\[\w+\]", SMALL_SCENARIO, re.MULTILINE),
    *["[]", "{}", '""', '"""', "'''", "[[model.events]]", "[model.states]", "true", "nan", "0xff", "2020-01-01"],
    *['"demographic"', '"diffusion"', "```", "\u00a0", "\u200b", "\ufeff", "\\u00a0", "\\u200b", "\\u0000", "line 9"],
]


def run_scenarios(data: bytes, file: Path) -> None:
    if b"file" in data and re.search(rb"file\W*=\s*[\"'][^\"']*[/\\~]", data):
        return  # a path out of the folder
    file.write_bytes(data)
    for name, text in SCENARIO_FILES.items():
        if not (beside := file.with_name(name)).exists():
            beside.write_text(text)
    problem = load(file)
    try:
        again = loads(dumps(problem))
    except StochepiError as error:
        raise AssertionError("What was loaded does not load again once it is printed.") from error
    assert again == problem, "What was loaded is another problem once it is printed."


def scenario_seeds() -> Iterator[bytes]:
    yield from (path.read_bytes() for path in entries().values())
    yield SMALL_SCENARIO.encode()
    yield GROUPED_SCENARIO.encode()
    yield b'[model]\nstates = { S = 1 }\nnoise = { "W" = { "S" = "S" } }'
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        yield '```toml\r\n[model] # Modèle\r\nstates.S = 1\r\nflows = "S ->: S"\r\n```'.encode(encoding)


# Tables. An input is a byte that chooses the value of each keyword, and then a file or the XML of a sheet.

TABLE_KEYWORDS = {
    "time": [None, None, "date", "week", "cases", ["year", "week"]],
    "where": [None, None, {"region": "north"}, {"region": ["north", "south"]}, {"sex": 0}],
    "by": [None, None, "region", ["region", "sex"]],
    "repeats": [None, "sum", "count", "first", "last"],
    "weeks": [None, "iso", "cdc"],
    "dayfirst": [None, True, False],
    "yearfirst": [None, True, False],
    "decimal": [None, ".", ","],
    "missing": [None, ["<5"], ["0"]],
    "sheet": [None] * 14 + [0, "data"],
    "encoding": [None] * 12 + ["utf-8", "utf-16", "cp1251", "cp949"],
}
SMALL_TABLES = [
    "date,cases,deaths\n2020-03-01,1,0\n2020-03-02,3,NA\n2020-03-03,<5,1\nTotal,4,1\n",
    "Source: a ministry\n\ndate;region;cases\n13/03/20;north;1.234,5\n13/03/20;south;2\n14/03/20;north;3\n",
    'region,1/22/20,1/23/20,1/24/20\n"north",0,1,2\nsouth,1,1,"1,000"\nall,1,2,1002\n',
    "week\tcases\n2020-W52\t10\n2020-W53\t12\n2021-W01\t9\n",
    "year,week,cases\n2014,52,1e3\n2014,53,0.12345678901234567\n2015,1,3\n",
    "week,cases\n202051,1\n202052,2\n",
    "date,region,sex,cases\n"
    + "".join(
        f"2020-03-0{day},{region},{sex},{day * size * share}\n"
        for day in (1, 2)
        for region, size in (("north", 7), ("south", 4), ("01", 11))
        for sex, share in enumerate((3, 2, 1))
    ),
    "id,date,region\n1,2020-03-01 10:00:00,north\n2,,south\n3,2020-03-04T11:30Z,north\n",
    "день|случаи\n1|2\n2|4\n3|8\n",
    "날짜,확진자\n2020년 3월 1일,1\n",
]
TABLE_TOKENS = [
    *[",", ";", "\t", "|", '"', "\r\n", "\ufeff", "\u00a0", "%", "-", "NA", "<5", "1e308", "1,5", "1 000", "sep=;\n"],
    *["date", "week", "year", "month", "day", "region", "sex", "cases", "time", "count", "value", "north", "Total"],
    *["2020-02-29", "31.12.99", "2020-W53", "Mar 2020", "2020-08", "2020Q1", "0001-01-01", "9999-12-31", "9999-W52"],
    *["T12:00:00", "+01:00", "20200301", "43902", "令和2年", "５", "PK\x03\x04", "XFD1048576", "week_start", "MMWR"],
]
SHEET_PART = "xl/worksheets/sheet1.xml"


@functools.cache
def workbook_parts() -> dict[str, bytes]:
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["date", "cases"], [datetime.date(2020, 3, 1), 1], [datetime.date(2020, 3, 2), 2.5]):
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def as_workbook(sheet: bytes) -> bytes:
    """A workbook with this XML for its sheet. Changed bytes of a whole one would only fail its checksums."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, part in (workbook_parts() | {SHEET_PART: sheet}).items():
            archive.writestr(name, part)
    return packed.getvalue()


def run_tables(data: bytes, file: Path) -> None:
    choices, content = data[: len(TABLE_KEYWORDS)], data[len(TABLE_KEYWORDS) :]
    keywords = {}
    for (name, values), choice in zip(TABLE_KEYWORDS.items(), choices, strict=False):
        keywords[name] = values[choice % len(values)]
    file.write_bytes(as_workbook(content) if content.startswith(b"<") else content)
    series = read_series(file, **keywords)
    times = series["time"].values
    assert (times[1:] > times[:-1]).all(), "The times do not rise."
    assert not any(np.isinf(column.values).any() for column in series.values()), "A value is infinite."


def table_seeds() -> Iterator[bytes]:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("a.csv", SMALL_TABLES[0])
    files = [workbook_parts()[SHEET_PART], packed.getvalue(), gzip.compress(SMALL_TABLES[0].encode())]
    files += [text.encode() for text in SMALL_TABLES]
    files += [SMALL_TABLES[0].encode("utf-16"), SMALL_TABLES[-2].encode("cp1251"), SMALL_TABLES[-1].encode("cp949")]
    for content in files:
        for by, repeats in ((0, 0), (0, 1), (2, 1), (2, 2)):
            yield bytes([0, 0, by, repeats]).ljust(len(TABLE_KEYWORDS), b"\0") + content


TARGETS = {
    "expressions": Target(run_expressions, expression_seeds, EXPRESSION_TOKENS, mutate_terms),
    "scenarios": Target(run_scenarios, scenario_seeds, SCENARIO_TOKENS, mutate_terms),
    "tables": Target(run_tables, table_seeds, TABLE_TOKENS),
}


def prepare(target: Target, folder: Path) -> list[str]:
    """Writes the seeds and the dictionary, and returns the arguments by which libFuzzer finds them."""
    corpus, dictionary = folder / "corpus", folder / "dictionary"
    corpus.mkdir(parents=True, exist_ok=True)
    for k, seed in enumerate(target.seeds()):
        (corpus / f"seed-{k}").write_bytes(seed)
    escaped = ("".join(f"\\x{byte:02x}" for byte in token.encode()) for token in target.tokens)
    dictionary.write_text("".join(f'"{token}"\n' for token in escaped))
    return [str(corpus), f"-dict={dictionary}", f"-artifact_prefix={folder}/", f"-max_len={LONGEST_INPUT}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("work", nargs="?", default=str(SECONDS), help="seconds to run for, or a file with one input")
    arguments = parser.parse_args()
    target, folder = TARGETS[arguments.target], OUT / arguments.target
    if arguments.work.isdecimal():
        flags = [*prepare(target, folder), f"-max_total_time={arguments.work}", "-print_final_stats=1"]
    elif Path(arguments.work).is_file():
        flags = [arguments.work]
    else:
        parser.error(f"{arguments.work!r} is neither a whole number of seconds nor a file.")
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", StochepiWarning)

    def try_input(data: bytes) -> None:
        with contextlib.suppress(StochepiError):
            target.run(data, folder / "input")

    mutator = {"custom_mutator": target.mutate} if target.mutate else {}
    atheris.Setup([sys.argv[0], *flags, f"-timeout={SECONDS_PER_INPUT}"], try_input, **mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    main()

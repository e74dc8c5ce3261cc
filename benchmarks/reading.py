"""Reading large tables, beside `pandas.read_csv`. Each read has a process of its own, whose peak memory counts."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import in_new_process, report

BYTES, REPEATS, DAYS = 100e6, 3, 1000
TIMED = (
    "import time\n{setup}\nbegan = time.perf_counter()\ntable = {call}\nseconds = time.perf_counter() - began\n"
    "print(seconds, {total})"
)


def regional(rows, random):
    """A row for each day and county: four labels, five counts and two rates."""
    counties = rows // DAYS + 1
    county, day = np.arange(rows) % counties, np.arange(rows) // counties
    table = {
        "date": (np.datetime64("2020-01-01") + day).astype(str),
        "state": [f"State {k // 40}" for k in county],
        "county": [f"County {k}" for k in county],
        "fips": [f"{k:05}" for k in county],
        "source": "Ministry of Health",
    }
    for name, most in {"cases": 1e3, "deaths": 20, "beds": 300, "tests": 1e5, "doses": 1e6}.items():
        table[name] = random.integers(0, most, rows)
    return pd.DataFrame(table | {"rate": (1000 * random.random(rows)).round(2), "R": random.random(rows).round(4)})


def long_decimals(rows, random):
    """Plain times, and numbers with all their digits, as a program writes them."""
    return pd.DataFrame({"t": np.arange(rows), "cases": random.integers(0, 1000, rows)}).assign(
        **{f"x{k}": random.random(rows) for k in range(6)}
    )


def line_list(rows, random):
    """A row for each case, with its own identifier and the second of its report."""
    seconds = random.integers(0, DAYS * 86400, rows).astype("timedelta64[s]")
    return pd.DataFrame(
        {
            "id": [f"{k:016x}" for k in random.integers(0, 2**62, rows)],
            "reported": (np.datetime64("2020-01-01") + seconds).astype(str),
            "age": random.integers(0, 100, rows),
            "sex": random.choice(["female", "male"], rows),
            "region": random.choice([f"Region {k}" for k in range(20)], rows),
        }
    )


def dates_as_columns(rows, random):
    days = (np.datetime64("2020-01-01") + np.arange(DAYS)).astype(str)
    table = pd.DataFrame(random.integers(0, 100, (rows, DAYS)).cumsum(axis=1), columns=days)
    return pd.concat([pd.Series([f"County {k}" for k in range(rows)], name="county"), table], axis=1)


# A table, how it is written and read by pandas, our keywords, and a sum that both must agree on.
CASES = {
    "counties, one kept": (regional, {}, {"where": {"county": "County 7"}}, "table.cases[table.county == 'County 7']"),
    "counties, summed": (regional, {}, {"repeats": "sum"}, "table.cases"),
    "counties, by county": (regional, {}, {"by": "county"}, "table.cases"),
    "quoted, decimal commas": (regional, {"sep": ";", "decimal": ",", "quoting": 1}, {"repeats": "sum"}, "table.cases"),
    "17-digit decimals": (long_decimals, {}, {}, "table.cases"),
    "line list, counted": (line_list, {}, {"repeats": "count", "by": "region"}, "np.ones(len(table))"),
    "dates as columns, by county": (dates_as_columns, {}, {"by": "county"}, "table.iloc[:, 1:].sum()"),
}


def write(path, make, dialect, size):
    """Writes a table of about `size` bytes."""
    random, rows = np.random.default_rng(1), 200
    for _ in range(3):
        make(rows, random).to_csv(path, index=False, **dialect)
        wanted = int(rows * size / path.stat().st_size)
        if abs(wanted / rows - 1) < 0.02:
            break
        rows = min(wanted, 200 * rows)
    return rows


def measured(setup, call, total):
    printed, megabytes = in_new_process(TIMED.format(setup=setup, call=call, total=total))
    seconds, result = map(float, printed.split())
    return seconds, megabytes, result


def ours(path, keywords):
    total = "float(next(table[name] for name in ('cases', 'count', 'value') if name in table).sum())"
    return measured("from stochepi import read_series", f"read_series({str(path)!r}, **{keywords})", total)


def theirs(path, dialect, total):
    dialect = {key: value for key, value in dialect.items() if key != "quoting"}
    return measured("import numpy as np, pandas as pd", f"pd.read_csv({str(path)!r}, **{dialect})", f"{total}.sum()")


def run():
    with tempfile.TemporaryDirectory() as folder:
        large, small, written = Path(folder, "large.csv"), Path(folder, "small.csv"), None
        for name, (make, dialect, keywords, total) in CASES.items():
            if written != (make, dialect):
                rows, written = write(large, make, dialect, BYTES), (make, dialect)
                make(rows // 10, np.random.default_rng(1)).to_csv(small, index=False, **dialect)
            runs = [
                (ours(large, keywords), theirs(large, dialect, total), ours(small, keywords)) for _ in range(REPEATS)
            ]
            (seconds, memory, result), (peer_seconds, peer_memory, expected), (tenth, _, _) = np.min(runs, axis=0)
            assert result == expected, (name, result, expected)
            size = f"{large.stat().st_size / 1e6:.0f} MB, {rows:,} rows"
            times = f"{seconds:.2f} s against {peer_seconds:.2f}; {size}"
            report(f"{name}: time over pandas'", seconds / peer_seconds, "x", most=4, detail=times)
            megabytes = f"{memory:.0f} MB against {peer_memory:.0f}"
            report(f"{name}: memory over pandas'", memory / peer_memory, "x", most=2, detail=megabytes)
            report(f"{name}: ten times the rows", seconds / tenth, "x", most=12)

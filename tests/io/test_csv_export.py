"""The CSV that we write."""

import csv
import io

import pytest

from stochepi.io.csv_export import print_csv


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", "a;=1+1"])
def test_text_that_we_write_cannot_become_a_formula(read, name):
    stream = io.StringIO()
    print_csv(read(f'date,"{name}"\n2020-03-13,-1\n2020-03-14,-2'), stream)
    header, first, _ = csv.reader(io.StringIO(stream.getvalue()))
    assert header[1] in ("'" + name, "a;=1+1") and float(first[1]) == -1
    assert ";" not in name or f'"{name}"' in stream.getvalue()

"""The CSV that we write."""

import csv
import io

import pytest
import xarray as xr

from stochepi.io.csv_export import csv_bytes, print_csv


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", "a;=1+1"])
def test_text_that_we_write_cannot_become_a_formula(read, name):
    stream = io.StringIO()
    print_csv(read(f'date,"{name}"\n2020-03-13,-1\n2020-03-14,-2'), stream)
    header, first, _ = csv.reader(io.StringIO(stream.getvalue()))
    assert header[1] in ("'" + name, "a;=1+1") and float(first[1]) == -1
    assert ";" not in name or f'"{name}"' in stream.getvalue()


def test_variables_over_unrelated_groups_get_rows_of_their_own():
    variables = {"S": (("time", "age"), [[1.0, 2.0]]), "X": (("time", "town"), [[3.0, 4.0]]), "on": ("time", [5.0])}
    data = xr.Dataset(variables, {"time": [0.0], "age": ["=a", "b"], "town": [0, 1]})
    rows = ["time,age,town,S,X,on", "0,'=a,,1,,5", "0,b,,2,,5", "0,,0,,3,5", "0,,1,,4,5"]
    assert csv_bytes(data).decode().splitlines() == rows

"""From counts to compartments."""

import numpy as np
import pandas as pd
import pytest

import stochepi as se

NAN = np.nan
FALLING = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=4), "n": [30, 32, 31, 35]})
GAPPY = pd.DataFrame({"date": ["2020-03-01", "2020-03-02", "2020-03-03", "2020-03-05"], "n": [10, 12, None, 15]})


def test_a_falling_total_is_named_and_the_user_chooses():
    with pytest.raises(se.DataError, match=r"falls on 2020-03-03.*falls="):
        se.to_daily(FALLING)
    for choice, expected in (("keep", [2, -1, 4]), ("missing", [2, NAN, 4]), ("revise", [1, 0, 4])):
        np.testing.assert_equal(se.to_daily(FALLING, falls=choice).n.values, [NAN, *expected])


def test_daily_and_cumulative_undo_each_other():
    assert se.to_cumulative(se.to_daily(FALLING, falls="keep"), initial=30).equals(se.read_series(FALLING))


def test_a_missing_first_count_is_not_taken_for_zero():
    assert se.to_cumulative(FALLING).n.values.tolist() == [30, 62, 93, 128]
    with pytest.raises(se.DataError, match=r"2020-03-01.*initial="):
        se.to_cumulative(se.to_daily(FALLING, falls="keep"))


def test_gaps_are_missing_not_zero_and_are_reported_by_date():
    np.testing.assert_equal(se.read_series(GAPPY).n.values, [10, 12, NAN, 15])
    with pytest.raises(se.DataError, match="2020-03-03, 2020-03-04"):
        se.to_cumulative(GAPPY)
    with pytest.warns(se.StochepiWarning, match="2020-03-03, 2020-03-04, 2020-03-05"):
        np.testing.assert_equal(se.to_daily(GAPPY).n.values, [NAN, 2, NAN, NAN, NAN])


@pytest.mark.parametrize(("method", "filled"), [("linear", [13, 14]), ("previous", [12, 12]), ("zero", [0, 0])])
def test_gaps_are_filled_as_asked(method, filled):
    n = se.fill_gaps(GAPPY, method).n
    assert n.values.tolist() == [10, 12, *filled, 15] and n.attrs["filled"] == "2020-03-03, 2020-03-04"


def test_expressions_use_columns_in_any_case_and_keep_gaps():
    data = se.derive(GAPPY.rename(columns={"n": "New cases"}), half="`new cases`/2", high="half > 5")
    np.testing.assert_equal(data.high.values, [0, 1, NAN, 1])
    with pytest.raises(se.DataError, match="not finite on 2020-03-01"):
        se.derive(GAPPY, x="1/(n - 10)")
    with pytest.raises(se.DataError, match="unknown function"):
        se.derive(GAPPY, x="__import__('os')")


def test_joined_tables_keep_every_row():
    joined = se.join(FALLING, GAPPY.rename(columns={"n": "m"}))
    np.testing.assert_equal(joined.to_dataarray().values, [[30, 32, 31, 35, NAN], [10, 12, NAN, NAN, 15]])
    with pytest.raises(se.DataError, match="'n' is in more than one"):
        se.join(FALLING, GAPPY)

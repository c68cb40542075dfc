"""Labelled data is matched by its labels or refused, alike in `params`, a Table and the filter."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxleap as jl
from jaxleap.inference.data import read_data

AGES, DAYS = ["young", "old", "middle"], [1, 2, 3]
INDICES = {"age": AGES, "place": 3}
RIGHT = np.arange(9.0).reshape(3, 3)  # By day and age.
FRAME = pd.DataFrame(RIGHT, pd.Index(DAYS, name="day"), pd.Index(AGES, name="age"))
PIVOT = FRAME.stack().rename("cases").reset_index().pivot(index="day", columns="age")
ARRAY = xr.DataArray(RIGHT, {"time": DAYS, "age": AGES})


def model_with(**params):
    return jl.Model([jl.Reaction("0 -> X[a]", 1)], {"X[age]": 0}, params, indices=INDICES)


def through_table(values):
    model = model_with(**{"k[age]": jl.Table(DAYS, values)})
    network = model._written
    formulas = [network.observables[f"k[{age}]"] for age in AGES]
    return [[network.value_of(formula, None, None, t, np) for formula in formulas] for t in DAYS]


def column(data, ts=DAYS):
    found = read_data(data, ts, model_with()._written.arrays.labels)
    found.refuse_if_faulty("cases")
    found.check_unread(["cases"])
    return found.columns["cases"]


def through_filter(values):
    return column({"cases": values})


MATCHED = {
    "columns out of order": FRAME[sorted(AGES)],
    "rows out of order": FRAME.loc[[3, 1, 2]],
    "unnamed rows out of order": FRAME.rename_axis(None).loc[[3, 1, 2]],
    "a pivot": PIVOT,
    "a transposed frame": FRAME.T,
    "no times": FRAME.reset_index(drop=True),
    "dates": FRAME.set_axis(pd.date_range("2021-03-01", periods=3, freq="MS")).iloc[[2, 0, 1]],
    "periods": FRAME.set_axis(pd.period_range("2021-03", periods=3, freq="M")).iloc[[2, 0, 1]],
    "days": FRAME.set_axis(pd.date_range("2021-03-01", periods=3).date).iloc[[2, 0, 1]],
    "xarray": ARRAY.isel(time=[2, 0, 1], age=[1, 0, 2]).T,
    "a square with time last": xr.DataArray(RIGHT.T, dims=("replicate", "time")),
    "time as a coordinate": ARRAY.isel(time=[2, 0, 1]).swap_dims(time="row"),
    "a list of rows": [FRAME.loc[1], FRAME.loc[2, sorted(AGES)], FRAME.loc[3, AGES[::-1]]],
}
REFUSED = {
    "other times": (FRAME.set_axis([1, 2, 4]), "are not the times"),
    "a time twice": (FRAME.set_axis([1, 2, 2]), "are not the times"),
    "times from zero": (ARRAY.assign_coords(time=[0, 1, 2]), "are not the times"),
    "a missing date": (FRAME.set_axis(pd.to_datetime([1, 2, 4], unit="D")), "are not the times"),
    "other ages": (FRAME.set_axis(["0-19", "60+", "20-59"], axis=1), "'0-19' is unknown"),
    "an age twice": (FRAME.set_axis(["young", "old", "old"], axis=1), "'old' comes twice"),
    "two ages of three": (FRAME[["old", "young"]], "'middle' is missing"),
    "no telling which is time": (xr.DataArray(RIGHT, dims=("replicate", "day")), "could be time"),
}


@pytest.mark.parametrize("read", [through_table, through_filter])
@pytest.mark.parametrize("name", MATCHED)
def test_labels_are_matched(name, read):
    np.testing.assert_array_equal(read(MATCHED[name]), RIGHT)


@pytest.mark.parametrize("read", [through_table, through_filter])
@pytest.mark.parametrize("name", REFUSED)
def test_labels_that_dont_fit_are_refused(name, read):
    with pytest.raises(jl.ModelError, match=REFUSED[name][1]):
        read(REFUSED[name][0])


def test_params_are_matched_by_the_names_of_axes_too():
    by_place = pd.DataFrame(RIGHT, columns=AGES).rename_axis("place")
    for given in (by_place, by_place.T, xr.DataArray(RIGHT.T, dims=("age", "other"))):
        assert (model_with(**{"M[place, age]": given}).params["M"] == RIGHT).all()
    assert (model_with(**{"k[age]": PIVOT.loc[1]}).params["k"] == RIGHT[0]).all()
    with pytest.raises(jl.ModelError, match="axis 'place' of 'k' stands for 'age'"):
        model_with(**{"k[age]": xr.DataArray([1, 2, 3], dims="place")})


def test_swept_values_must_agree_on_their_rows():
    rates = pd.Series([1.0, 2, 3])
    with pytest.raises(jl.ModelError, match="same labels in different orders"):
        jl.simulate(model_with(a=1, b=1), [1], key=0, n=3, params={"a": rates, "b": rates[::-1]})


LONG = pd.DataFrame({"day": [3, 1, 2], "cases": [30, 10, 20]})


@pytest.mark.parametrize(
    "data",
    [
        LONG.set_index("day"),
        LONG.set_index("day").to_xarray(),
        LONG.sort_values("day", ignore_index=True).to_xarray(),
        LONG.rename(columns={"day": "time"}),
        LONG.rename(columns={"day": "time"}).to_xarray(),
        LONG.rename(columns={"day": "time"}).to_dict("list"),
        LONG.set_axis([1, 2, 3]).sort_values("day"),  # Its index only looks like the times.
    ],
)
def test_a_whole_table_is_put_in_the_order_of_the_times(data):
    assert column(data).tolist() == [10, 20, 30]


def test_a_pivot_is_a_table_of_arrays():
    assert (column(PIVOT) == RIGHT).all()


def test_times_from_a_column_bring_the_labels_of_its_rows():
    rows = LONG.sort_values("day")
    for cases in (LONG["cases"], LONG["cases"][::-1]):
        assert column({"cases": cases}, rows["day"]).tolist() == [10, 20, 30]
    assert jl.Table(rows["day"], rows["cases"]).values.tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (LONG, "'day' in `data` seems to hold the times"),
        (LONG.assign(day=pd.to_datetime(LONG["day"], unit="D")), "seems to hold the times"),
        (LONG.set_axis(["cases", "cases"], axis=1), "has 'cases' twice"),
        ({"cases": [7, "<5", 9], "deaths": [0, 0, 0]}, "holds '<5', which is not a number"),
        ({"cases": {1: 10, 2: 20, 3: 30}}, "not a column of numbers"),
    ],
)
def test_a_table_that_is_unclear_is_refused(data, message):
    with pytest.raises(jl.ModelError, match=message):
        column(data)


def test_labels_cant_be_matched_to_traced_times():
    with pytest.raises(jl.ModelError, match="times are traced"):
        jax.eval_shape(lambda ts: column(LONG.set_index("day"), ts), np.array(DAYS))


def test_a_masked_value_is_a_gap_in_data_and_refused_elsewhere():
    masked = np.ma.masked_equal([1.0, -999, 3], -999)
    np.testing.assert_array_equal(through_filter(masked), [1, np.nan, 3])
    assert np.isnan(through_filter([masked] * 3)[:, 1]).all()
    for use in (
        lambda: jl.Table(DAYS, masked),
        lambda: jl.Table(DAYS, [masked] * 3),
        lambda: model_with(**{"k[age]": masked}),
        lambda: jl.simulate(model_with(k=1), [1], key=0, n=3, params={"k": masked}),
    ):
        with pytest.raises(jl.ModelError, match="one is masked"):
            use()

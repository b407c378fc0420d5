"""Dates mean the same days in any spelling, or are refused."""

import numpy as np
import pandas as pd
import pytest
from support import SMALL, close, fit, same_fit

import mixedsmooth as ms

DAYS = pd.Timestamp("2021-03-01", tz="UTC") + pd.to_timedelta(SMALL["id"], "D")
TIMES = pd.Timestamp("2021-03-20", tz="Europe/Berlin") + pd.to_timedelta(SMALL["visit"] * 13, "h")


@pytest.mark.parametrize("kind", [None, "category"])
@pytest.mark.parametrize(
    "spell",
    [
        lambda days: days.dt.tz_convert("Asia/Tokyo"),
        lambda days: days.dt.as_unit("s"),
        lambda days: days.astype(str),
        lambda days: days.astype(str).astype("category"),
        lambda days: days.dt.tz_convert("Europe/Berlin").astype(str),
        lambda days: days.astype("category"),
    ],
)
def test_days_as_groups_are_found_again(kind, spell):
    result = fit("y ~ x + (1 | day)", SMALL.assign(day=DAYS.astype(kind or DAYS.dtype)))
    predicted = result.predict(SMALL.assign(day=spell(DAYS)), random_effects=True)
    close(predicted, result.fittedvalues_conditional)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (DAYS, DAYS.dt.tz_localize(None), "time zone"),
        (DAYS.dt.tz_localize(None), DAYS, "time zone"),
        (DAYS, DAYS.dt.strftime("%d/%m/%Y"), "must hold dates"),
        (DAYS, SMALL["id"], "held dates"),
        (DAYS.dt.strftime("%d/%m/%Y"), DAYS.dt.strftime("%d %b %Y"), "Spell the dates alike"),
        (DAYS.dt.strftime("%d/%m/%Y"), DAYS.dt.strftime("%Y-%m-%d"), "Spell the dates alike"),
        (DAYS.dt.strftime("%d/%m/%Y"), DAYS, "did not in the fit"),
    ],
)
def test_days_as_groups_never_become_new_levels(old, new, message):
    result = fit("y ~ x + (1 | day)", SMALL.assign(day=old))
    with pytest.raises(ms.InputError, match=message):
        result.predict(SMALL.assign(day=new), random_effects=True)


def test_text_across_a_clock_change_is_times():
    text = SMALL.assign(when=TIMES.astype(str))
    assert text["when"].str[-6:].nunique() == 2
    result = ms.fit("y ~ when", text)
    same_fit(result, ms.fit("y ~ when", SMALL.assign(when=TIMES)))
    close(result.predict(text.iloc[[0]]), result.fittedvalues.iloc[[0]])


@pytest.mark.parametrize(
    ("when", "message"),
    [
        (TIMES.astype(str).mask(SMALL.index == 3, "2021-03-21 10:00"), "a zone to all or to none"),
        (TIMES.astype(object).mask(SMALL.index == 3, pd.Timestamp(2021, 3, 21)), "a zone to all"),
        (DAYS.dt.strftime("%Y-%m-%d").mask(SMALL.index == 3, "2021-02-30"), "impossible"),
        (DAYS.dt.strftime("%d %b %Y"), "like a number or a date"),
    ],
)
def test_dates_never_get_a_dummy_each(when, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit("y ~ when", SMALL.assign(when=when))


def test_labels_that_look_like_dates_stay_labels_in_new_rows():
    data = SMALL.assign(wave=np.where(SMALL["half"], "2021-03-01", "baseline"))
    result, rows = ms.fit("y ~ wave", data), SMALL["half"] == 1
    close(result.predict(data[rows]), result.fittedvalues[rows])

"""Logs as historians, spreadsheets and simulators write them."""

from datetime import datetime, time, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

import safe_shield as ss

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
FLOW, VALVE = [1210, 1305, 980, 1122, 1260, 1033], [10, 55, 20, 90, 35, 60]
SECONDS = [3594 + 2 * row for row in range(6)]
COLUMNS = {"states": "flow", "actions": "valve"}


def text(times, flow=FLOW, valve=VALVE, header="time,flow,valve", order=1):
    rows = [header[4].join(map(str, row)) for row in zip(times, flow, valve, strict=True)]
    return "\n".join([header, *rows[::order]])


def dates(pattern, start=datetime(2024, 5, 6)):
    return [(start + timedelta(seconds=each)).strftime(pattern) for each in SECONDS]


def check(path, period=2, **settings):
    data = ss.load_transitions(path, **COLUMNS | settings)
    assert (data.states[:, 0].tolist(), data.actions[:, 0].tolist()) == (FLOW[:-1], VALVE[:-1])
    assert (data.next_states[:, 0].tolist(), data.period) == (FLOW[1:], pytest.approx(period))


def long(rows, header="Timestamp,TagName,Value,Quality"):
    return "\n".join([header, *(f"{when},{tag},{value},Good" for when, tag, value in rows)])


BY_TAG = [
    (when, tag, value)
    for tag, values in (("flow", FLOW), ("valve", VALVE))
    for when, value in zip(dates("%F %T"), values, strict=True)
]
AUTUMN = [
    f"2024-10-27 {each}"
    for each in ("02:59:54 CEST", "02:59:56 CEST", "02:59:58 CEST", "02:00:00 CET", "02:00:02 CET", "02:00:04 CET")
]
HABITS = {
    "newest first": text(dates("%F %T"), order=-1),
    "newest first in seconds": text(SECONDS, order=-1),
    "minutes and seconds": text(dates("%M:%S.0")),
    "minutes and seconds, newest first": text(dates("%M:%S.0"), order=-1),
    "zone": text(dates("%F %T PST")),
    "end of summer time": text(AUTUMN),
    "durations": text([pd.Timedelta(seconds=each) for each in SECONDS]),
    "milliseconds": text([1000 * each for each in SECONDS]).replace("time", "time [ms]"),
    "serial dates": text([45400 + each / 86400 for each in SECONDS]),
    "newest first, with a total": text(dates("%F %T"), order=-1) + "\nTotal,6910,270",
    "percent": text(SECONDS, valve=[f"{each} %" for each in VALVE]),
    "by tag": long(BY_TAG).replace("Timestamp", "time"),
    "tags first": "\n".join(["what,time,level", *(f"{tag},{when},{value}" for when, tag, value in BY_TAG)]),
    "by time": long(sorted(BY_TAG)).replace("Timestamp", "time"),
}


@pytest.mark.parametrize("named", [None, "time"])
@pytest.mark.parametrize("habit", HABITS)
def test_habits_give_the_clean_log(tmp_path, habit, named):
    (tmp_path / "log.csv").write_text(HABITS[habit])
    check(tmp_path / "log.csv", time=named)


@pytest.mark.parametrize("header", ["time,flow,valve", "when,flow,valve"])
def test_a_coarse_clock_still_shows_the_order(tmp_path, header):
    (tmp_path / "log.csv").write_text(text(dates("%F %H:%M:00"), header=header, order=-1))
    assert ss.load_transitions(tmp_path / "log.csv", **COLUMNS).states[:, 0].tolist() == FLOW[:-1]


@pytest.mark.parametrize("times", [[5, 3, 9, 4, 4, 7], ["a"] * 6, [""] * 6])
def test_a_column_that_is_only_called_time_changes_nothing(tmp_path, times):
    (tmp_path / "log.csv").write_text(text(times))
    check(tmp_path / "log.csv", period=None)


def test_thousands_points_are_not_read_as_decimals(tmp_path):
    (tmp_path / "log.csv").write_text(
        text(SECONDS, [f"{each:,}".replace(",", ".") for each in FLOW], header="time;flow;valve")
    )
    with pytest.raises(ss.DataError, match="thousands mark"):
        check(tmp_path / "log.csv")
    check(tmp_path / "log.csv", decimal=",")


@pytest.mark.parametrize("word", ["Bad", "Comm Fail", "I/O Timeout", "Shutdown", "Bad_OutOfService"])
def test_status_words_are_reported_as_missing(tmp_path, word):
    (tmp_path / "log.csv").write_text(text(SECONDS, [*FLOW[:2], word, *FLOW[3:]]))
    data = ss.load_transitions(tmp_path / "log.csv", **COLUMNS)
    assert data.states[:, 0].tolist() == [FLOW[0], FLOW[3], FLOW[4]]
    assert repr(word) in " ".join(data.notes)


def test_other_units_and_a_column_in_two_roles_are_refused(tmp_path):
    for unit in ("l/s", "l/min"):
        (tmp_path / f"{len(unit)}.csv").write_text(text(SECONDS).replace("flow", f"flow [{unit}]"))
    with pytest.raises(ss.DataError, match=r"units differ.*l/min.*l/s"):
        ss.load_transitions([tmp_path / "3.csv", tmp_path / "5.csv"], **COLUMNS)
    for alias in ("FLOW", 1):
        with pytest.raises(ss.DataError, match="different columns"):
            ss.load_transitions(tmp_path / "3.csv", states="flow", actions=[alias])


def test_a_parquet_folder_and_a_null_category(tmp_path):
    table = pd.DataFrame({"time": SECONDS, "flow": FLOW, "valve": VALVE})
    (tmp_path / "parts").mkdir()
    for number, rows in ((9, table[:2]), (10, table[2:])):
        rows.to_parquet(tmp_path / "parts" / f"part-{number}.parquet")
    check(tmp_path / "parts")
    table.assign(valve=pd.Categorical(["1", "2", None, "1", "2", "1"])).to_parquet(tmp_path / "log.parquet")
    assert ss.load_transitions(tmp_path / "log.parquet", **COLUMNS).states[:, 0].tolist() == [FLOW[0], FLOW[3], FLOW[4]]


@pytest.mark.parametrize("matlab", [False, True])
def test_hdf5_and_matlab_7_3(tmp_path, matlab):
    with h5py.File(tmp_path / "log", "w", userblock_size=512 * matlab) as file:
        file["rig/flow"], file["valve"], file["time"] = [FLOW], [VALVE], [SECONDS]
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    with (tmp_path / "log").open("r+b") as file:
        file.write((b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM") * matlab)
    check(tmp_path / "log", states="rig.flow")
    with pytest.raises(ss.DataError, match="no column 'elsewhere'"):
        check(tmp_path / "log", states="elsewhere")


def test_simulinks_structure_with_time(tmp_path):
    signals = np.array(
        [(np.c_[FLOW], 1, "flow"), (np.c_[VALVE], 1, "")], [(key, "O") for key in ("values", "dimensions", "label")]
    )
    io.savemat(tmp_path / "log.mat", {"out": {"time": np.c_[SECONDS], "signals": signals}})
    check(tmp_path / "log.mat", states="out.flow", actions="out.signals(2).values")


def test_a_modelica_result(tmp_path):
    def chars(*words):
        return np.array([list(word.ljust(12)) for word in words])

    rows = np.repeat(np.array([SECONDS, FLOW, np.negative(VALVE)], float), 2, axis=1)
    rows[2, ::2] = 0  # The value just before each event.
    matrices = {"Aclass": chars("Atrajectory", "1.1", "", "binTrans"), "name": chars("time", "gain", "flow", "valve").T}
    matrices = {name: np.array(["".join(row) for row in value]) for name, value in matrices.items()}
    places = np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -3, 0, -1]], np.int32).T
    io.savemat(
        tmp_path / "log.mat", matrices | {"dataInfo": places, "data_1": np.ones((2, 2)), "data_2": rows}, format="4"
    )
    check(tmp_path / "log.mat")


@pytest.mark.parametrize(
    "past_a_day",
    [lambda seconds: timedelta(days=1, seconds=seconds), lambda seconds: datetime(1900, 1, 1, 0, 0, seconds)],
)
def test_workbook_times_past_24_hours(tmp_path, past_a_day):
    book = openpyxl.Workbook()
    times = [*(time(23, 59, seconds) for seconds in (54, 56, 58)), *map(past_a_day, (0, 2, 4))]
    for row in [("time", "flow", "valve"), *zip(times, FLOW, VALVE, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    check(tmp_path / "log.xlsx", time="time")


@settings(max_examples=300)
@given(
    st.sampled_from(list(HABITS)),
    st.lists(st.tuples(st.floats(0, 1), st.text('019.,;:-%"\n\t eE#', max_size=3)), max_size=4),
    st.booleans(),
)
def test_damaged_text_is_read_or_refused_with_a_cause(tmp_path, habit, edits, named):
    content = HABITS[habit]
    for place, piece in edits:
        content = content[: int(place * len(content))] + piece + content[int(place * len(content)) + 1 :]
    (tmp_path / "log.csv").write_text(content)
    try:
        data = ss.load_transitions(tmp_path / "log.csv", **COLUMNS, time="time" if named else None)
    except ss.DataError as error:
        unexpected = error.__cause__
    else:
        unexpected = None if len(data) and (data.period is None or 0 < data.period < np.inf) else data
    assert unexpected is None

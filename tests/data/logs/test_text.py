import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss

HEADER = "time,Température,flow rate,pump"
ROWS = ["0.0,20.5,1200.25,1", "0.5,20.75,-1300.5,0", "1.0,21.125,1400,2", "1.5,21.5,1500.75,1"]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
VALUES = [[20.5, 1200.25], [20.75, -1300.5], [21.125, 1400], [21.5, 1500.75]]
COLUMNS = {"states": ["Température", "flow rate"], "actions": ["pump"], "time": "time"}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def timed(*stamps):
    return "\n".join([HEADER, *(f"{stamp},{row[4:]}" for stamp, row in zip(stamps, ROWS, strict=True))])


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850", "mac_roman")},
    "stray byte": CLEAN.encode() + b"# \xff\n",
    "line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1200,25", "1.200,25").replace("1500,75", "1\u202f500,75"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"').replace("1400", '"1,400"'),
    "tabs with decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces": CLEAN.replace("flow rate", "flow_rate").replace(",", "   "),
    "spaces with units": CLEAN.replace("flow rate", '"flow rate"').replace("time", "time (s)").replace(",", " "),
    "spaces in names": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , ").upper(),
    "title and units": f"Rig 3, run 7\nrate,2\n\n{HEADER}\ns,°C,l/h,-\n" + "\n".join(ROWS),
    "comments": '# a "note\n' + CLEAN.replace("\n1.0", "\n# pause, then more\n\n,,,\n1.0"),
    "commented header": "# " + CLEAN,
    "excel hint": "sep=;\n" + EUROPEAN,
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "other notations": CLEAN.replace("-1300.5", "\u22121.3005D+03").replace(",0\n", ",off\n"),
    "iso dates": timed(*(f"2024-02-01T10:00:0{second}Z" for second in range(4))),
    "day first over midnight": timed(
        "01/02/2024 23:59:58", "01/02/2024 23:59:59", "02/02/2024 00:00:00", "02/02/2024 00:00:01"
    ),
    "time of day": timed("23:59:58", "23:59:59", "00:00:00", "00:00:01"),
    "jitter": timed(0, 1.2, 1.9, 3.05),
}


def load(tmp_path, content, **arguments):
    (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ss.load_transitions(tmp_path / "log.csv", **(COLUMNS | arguments))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variant", SAVED)
def test_files_as_people_save_them(tmp_path, variant):
    data = load(tmp_path, SAVED[variant])
    assert (data.states.tolist(), data.next_states.tolist()) == (VALUES[:-1], VALUES[1:])
    assert data.actions.ravel().tolist() == [1, 0, 2]


@pytest.mark.parametrize("header", [HEADER + "\n", "", "# made by a logger\n"])
def test_columns_by_position(tmp_path, header):
    assert (
        load(tmp_path, header + "\n".join(ROWS), states=[1, "column 2"], actions=[-1], time=0).states.tolist()
        == VALUES[:-1]
    )


@pytest.mark.parametrize(
    "row",
    ["1.0,,1400,2", "1.0,NaN,1400,2", "1.0,#N/A,1400,2", "1.0,21,1400,", ",21,1400,2", "1.0,21", "restart", HEADER],
)
def test_a_missing_value_is_reported_and_never_bridged(tmp_path, row):
    with pytest.warns(ss.ShieldWarning, match=r"missing value.*line 4"):
        data = load(tmp_path, CLEAN.replace(ROWS[2], row) + "2.0,22,1600,0\n")
    assert np.column_stack([data.states[:, 0], data.next_states[:, 0]]).tolist() == [[20.5, 20.75], [21.5, 22]]


def test_a_total_row_is_no_sample(tmp_path):
    with pytest.warns(ss.ShieldWarning):
        assert len(load(tmp_path, CLEAN + "Total,83,2800,4\n", time=None)) == 3


@pytest.mark.parametrize("stamps", [(0, 1, 5, 6), (0, 1, 0, 1)])
def test_gaps_and_restarts_split_the_log(tmp_path, stamps):
    with pytest.warns(ss.ShieldWarning, match=r"gaps in time.*line 4"):
        assert load(tmp_path, timed(*stamps)).states[:, 0].tolist() == [20.5, 21.125]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("split", [{"episode": "run"}, {"done": "end"}])
def test_episodes(tmp_path, split):
    text = "run,x,u,end\na,1,5,false\na,2,,true\nb,3,6,false\nb,4,7,false\n"
    data = load(tmp_path, text, states="x", actions="u", time=None, **split)
    assert np.hstack([data.states, data.actions, data.next_states]).tolist() == [[1, 5, 2], [3, 6, 4]]


def test_several_files(tmp_path):
    for name, text in {"a": CLEAN, "b": EUROPEAN, "slow": timed(0, 2, 4, 6)}.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert ss.load_transitions([tmp_path / "a", tmp_path / "b"], **COLUMNS).starts.tolist() == [True, False, False] * 2
    with pytest.raises(ss.DataError, match="different sampling periods"):
        ss.load_transitions([tmp_path / "a", tmp_path / "slow"], **COLUMNS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("pump", "valve"), "no column 'pump'.*'time', 'Température', 'flow rate', 'valve'"),
        (CLEAN.replace("pump", "Pump,PUMP"), "matches the columns"),
        (CLEAN.replace("21.125", "about 21"), "line 4, column 'Température': 'about 21' is not a number"),
        (CLEAN.replace("21.125", "21,125"), "line 4, has 5 cells"),
        (EUROPEAN.replace("21,125", "21.125"), "line 4.*ambiguous"),
        (CLEAN.replace("21.125", '"21.125') + ROWS[0] * 3, "quote"),
        (timed(1, 1, 1, 2), "does not advance"),
        (timed("2024-01-01", "2024-01-02", "soon", "2024-01-04"), "line 4: 'soon' is not a time"),
        (HEADER, "no rows of numbers"),
        (bytes(range(256)) * 20, "not text"),
        (b"\x80\x04pickled", "pickle"),
    ],
)
def test_errors_name_the_cause(tmp_path, content, message):
    with pytest.raises(ss.DataError, match=message):
        load(tmp_path, content)


def test_an_ambiguous_comma_needs_a_decision(tmp_path):
    text, columns = "x\tu\n1,234\t1\n2,345\t2\n", {"states": "x", "actions": "u", "time": None}
    with pytest.raises(ss.DataError, match=r"'1,234' is ambiguous.*decimal"):
        load(tmp_path, text, **columns)
    assert load(tmp_path, text, decimal=",", **columns).states.item() == 1.234
    assert load(tmp_path, text, decimal=".", **columns).states.item() == 1234


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(3 * 1024**3)
    with pytest.raises(ss.DataError, match="past the limit"):
        ss.load_transitions(tmp_path / "huge.csv", **COLUMNS)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=2, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", "."), ("|", ".")]),
)
def test_numbers_survive_exactly(tmp_path, rows, style):
    lines = [style[0].join(repr(value).replace(".", style[1]) for value in row) for row in rows]
    data = load(tmp_path, "\n".join([f"x{style[0]}u", *lines]), states="x", actions="u", time=None)
    assert np.hstack([data.states, data.actions]).tolist() == [list(row) for row in rows[:-1]]

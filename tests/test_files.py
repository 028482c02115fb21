"""Files as people save them give what a clean file gives, or a message that names the cure."""

import contextlib
import gzip
import io
import itertools
import json
import os
import resource
import time
import zipfile
import zlib
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp_stream._errors import StreamError
from ocp_stream._files.lines import Lines
from ocp_stream._files.raw import RawFile
from ocp_stream._files.reader import open_file
from ocp_stream._time import parse_time
from ocp_stream.connectors import Layout
from tests.helpers import Fleet, by_key, command, jsonl, noisy, read_jsonl

RECORDS = [{**record, "key": record["key"].replace("k", "Zürich €")} for record in noisy(90)]
HEADER = "key,ts,y,y_pred"


def text(header=HEADER, sep=",", number=str, time=str, records=RECORDS):
    rows = [[r["key"], time(r["ts"]), number(r["y"]), number(r["y_pred"])] for r in records]
    cells = [[f'"{cell}"' if sep in cell else cell for cell in row] for row in rows]
    return "".join(sep.join(row) + "\n" for row in [header.split(","), *cells])


def dated(style):
    return text(time=lambda ts: datetime.fromisoformat(ts).strftime(style))


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


CLEAN = text()
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": text(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "gzip under a plain name": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "bars": text(sep="|"),
    "decimal commas": text(sep=";", number=lambda value: str(value).replace(".", ",")),
    "thousands": text(number=lambda value: f"{value:,}"),
    "continental thousands": text(sep=";", number=continental),
    "spaced thousands": text(
        sep=";", number=lambda value: continental(value).replace(".", "\u202f")
    ),
    "currency": text(number=lambda value: f"${value:,}"),
    "full-width digits": text(
        number=lambda value: "".join(chr(ord(c) + 0xFEE0) for c in str(value))
    ),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip in several parts": b"".join(map(gzip.compress, CLEAN.encode().splitlines(True))),
    "UTF-16 in gzip": gzip.compress(CLEAN.encode("utf-16")),
    "a stray byte in an unused column": CLEAN.replace("\n", ",\n").encode()[:-1] + b"caf\xe9",
    "a JSON array": json.dumps(RECORDS, indent=1, ensure_ascii=False),
    "JSON arrays in a row": f"{json.dumps(RECORDS[:7])}\n{json.dumps(RECORDS[7:])}",
    "sep= line": "sep=;\n" + text(sep=";"),
    "titles": 'Forecast, March\n"Exported on 1.2.2024",,,\n\n' + CLEAN,
    "blank and repeated headers": CLEAN.replace(
        "\nZürich €1", f"\n\n,,,\n\ufeff{HEADER}\nZürich €1"
    ),
    "padded": text(" Key , TS ,Y,  Y_Pred").replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "usual names": text("unique_id,Timestamp,Actual,Forecast (MW)"),
    "other usual names": text("series,date,observed,yhat"),
    "notes over two lines": CLEAN.replace("\n", ',"a\nb"\n'),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M %p"),
    "dots": dated("%d.%m.%Y %H:%M"),
    "month names": dated("%d-%b-%Y %H:%M"),
    "year first, in Japanese": dated("%Y年%m月%d日 %H:%M"),
    "dates under an unknown name": text("key,Zeitpunkt,y,y_pred", records=RECORDS[::-1]),
    "slashes": dated("%Y/%m/%d %H:%M:%S"),
}


def meaning(records):
    return by_key([{**record, "ts": parse_time(record["ts"])[0]} for record in records])


EXPECTED = meaning(Fleet().feed(RECORDS).intervals)


def save(content, name="in.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


@pytest.mark.parametrize("name", SAVED)
def test_gives_what_a_clean_file_gives(cli, name):
    outcome = cli("run", save(SAVED[name]))
    assert meaning(outcome.records) == EXPECTED and outcome.summary("rejected") == "0"


@pytest.mark.parametrize("name", ["in.xls", "in.txt", "in.jsonl", "in"])
def test_a_table_under_any_extension(cli, name):
    assert meaning(cli("run", save(text(sep="\t"), name)).records) == EXPECTED


def test_json_lines_with_a_mark_and_other_names(cli):
    renamed = [
        {"unique_id": r["key"], "ds": r["ts"], "y": r["y"], "yhat": r["y_pred"]} for r in RECORDS
    ]
    save(
        Path(jsonl("in.txt", renamed)).read_text().replace("\n", "\r\n").encode("utf-16"), "in.txt"
    )
    assert meaning(cli("run", "in.txt").records) == EXPECTED


def test_a_json_field_that_is_not_there_is_pointed_out(cli):
    assert "no field 'load'" in cli("run", jsonl("in.jsonl", RECORDS), "--y-col", "load").err


def test_parquet_and_xlsx(cli):
    frame = pd.DataFrame(RECORDS).assign(ts=lambda frame: pd.to_datetime(frame["ts"]))
    frame.to_parquet("in.parquet")
    with pd.ExcelWriter("in.xlsx") as book:
        pd.DataFrame({"About": ["a cover"]}).to_excel(book, sheet_name="cover")
        frame.to_excel(book, sheet_name="data", startrow=3, index=False)
    for name in ("in.parquet", "in.xlsx"):
        assert meaning(cli("run", name).records) == EXPECTED
        assert "cannot read cut" in cli("run", save(Path(name).read_bytes()[:900], "cut")).refusal()
    with pd.ExcelWriter("in.xlsx", mode="a") as book:
        frame[:3].to_excel(book, sheet_name="more")
    assert "--sheet" in cli("run", "in.xlsx").refusal()
    assert len(cli("run", "in.xlsx", "--sheet", "more").records) == 3


@pytest.mark.parametrize("missing", ["", "N/A", "-", " #N/A ", "null"])
def test_a_missing_value_is_not_a_bad_row(cli, missing):
    outcome = cli(
        "run", save(f"ts,y,y_pred\n1,{missing},1\n2,1,{missing}\n3,{missing},{missing}\n4,1,1\n")
    )
    assert [(record["ts"], record["y"]) for record in outcome.records] == [("1", None), ("4", 1)]
    assert outcome.summary("rejected") == "0"


def test_bad_rows_cost_one_line_each(cli):
    rows = [
        "a,1,2,1",
        "a,2,1,NaN",
        'a,3,"2,1',
        "a,4,1,234.5,1",
        "a,5",
        "a,6,1_0,1",
        "a,7,abc,1",
        "Total,,9,9",
        "a,8,2,1",
    ]
    outcome = cli("run", save("\n".join([HEADER, *rows])), "--errors", "errors.jsonl")
    assert [record["ts"] for record in outcome.records] == ["1", "8"]
    errors = read_jsonl("errors.jsonl")
    assert [(e["position"]["line"], e["payload"]) for e in errors] == list(enumerate(rows[1:-1], 3))


@pytest.mark.parametrize(
    ("content", "flags", "field", "value"),
    [
        ('y,y_pred\n"1,234",1\n', ["--decimal", "."], "y", 1234),
        ("y;y_pred\n1.234;1\n", ["--decimal", ","], "y", 1234),
        ("ts,y,y_pred\n01/02/2024,1,1\n02/01/2024,5,1\n", ["--date-order", "dmy"], "y", 5),
        ("y,forecast,prediction\n1,2,3\n", ["--pred-col", "prediction"], "y_pred", 3),
        ("y,y,y_pred\n1,2,3\n", ["--y-col", "2"], "y", 2),
        ("load,model\n1,2\n", ["--y-col", "LOAD", "--pred-col", "model"], "y", 1),
        ("ts,y,arima\n1,1,2\n", ["--pred-col", "arima"], "y_pred", 2),
        ("shop,ts,y,y_pred\na,1,1,1\nb,1,1,1\n", ["--key-col", "shop"], "key", "a"),
        (
            "item,shop,date,residual\n1,a,1,1\n1,b,1,1\n",
            ["--key-col", "item", "--key-col", "shop"],
            "key",
            "1/a",
        ),
        ("shop,ts,cutoff,y,yhat\na,2,1,1,1\nb,2,1,1,1\n", ["--key-col", "shop"], "key", "a"),
        (
            '{"shop":"a","ts":1,"residual":1}\n{"shop":"b","ts":1,"residual":1}\n',
            ["--key-col", "shop"],
            "key",
            "a",
        ),
        ("key,ts,residual\na,1,1\n,2,1\n,3,1\n", ["--key-col", "key"], "key", "a"),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(cli, content, flags, field, value):
    assert flags[0] in cli("run", save(content)).refusal()
    assert cli("run", "in.csv", *flags).records[0][field] == value


@pytest.mark.parametrize(
    "content",
    [
        "date,residual\n20240301,3\n20240201,2\n20231201,1\n",
        "year,month,residual\n2024,2,3\n2024,1,2\n2023,12,1\n",
        '{"timestamp":"03/13/2024","residual":3}\n{"timestamp":"02/13/2024","residual":2}\n'
        '{"timestamp":"12/13/2023","residual":1}\n',
    ],
    ids=["compact", "year and month", "json"],
)
def test_other_ways_to_write_a_time_are_sorted_too(cli, content):
    assert [record["y"] for record in cli("run", save(content)).records] == [1, 2, 3]


def test_a_percentage_is_a_share(cli):
    (record,) = cli("run", save("y,y_pred\n12.5%,0.1\n")).records
    assert record["y"] == 0.125


@pytest.mark.parametrize(
    ("content", "flags", "warning"),
    [
        ("ts,residual\nmars 2024,1\nfévrier 2024,1\n", [], "taken to be oldest first"),
        ("key,ts,residual\na,1,1\na,1,2\n", [], "repeat a series and a time"),
        ("residual\n1\n", ["--alpha", "0.95"], "pass --alpha 0.05"),
    ],
)
def test_what_looks_mistaken_is_pointed_out(cli, content, flags, warning):
    outcome = cli("run", save(content), *flags)
    assert outcome.records and warning in outcome.err


def test_another_code_page_is_pointed_out(cli):
    save(b"key,residual\n" + "Львів".encode("cp1251") + b",1\n")
    assert "--encoding" in cli("run", "in.csv").err
    assert cli("run", "in.csv", "--encoding", "cp1251").records[0]["key"] == "Львів"


ACCENTED = ["€uro", "Ñ", "ÅÄÖ", "café", "Köln\u2013Süd", "°C", "m³", "“x”", "Straße", "ÉÉÉÉ"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_key_is_the_same_however_little_of_the_file_shows_its_encoding(encoding):
    for key, plain, accented in itertools.product(ACCENTED, (0, 1, 300), (1, 2, 10)):
        content = "sku;resid\r\n" + "north;1\r\n" * plain + f"{key};1\r\n" * accented
        with contextlib.closing(
            (reader := open_file(save(content.encode(encoding)), Layout())).raw
        ):
            assert reader.sample.keys == ["north"] * plain + [key] * accented


def test_windows_1252_may_first_show_after_the_first_megabyte():
    content = "key,residual,note\n" + f"north,1,{'x' * 1000}\n" * 1500 + "Zürich,1,\n"
    first, *_, last = open_file(save(content.encode("cp1252")), Layout())
    assert set(first.keys) == {"north"} and last.keys[-1] == "Zürich"


def test_utf_8_after_other_bytes_is_refused(cli):
    path = save(CLEAN.encode().replace(b"\n", b",caf\xe9\n"))
    assert "line 2: this looks like UTF-8" in cli("run", path).refusal()
    assert meaning(cli("run", path, "--encoding", "utf-8").records) == EXPECTED


@pytest.mark.parametrize("row", [b"Z\xfcrich,2,1", b"a,M\xe4rz,1"], ids=["key", "time"])
def test_other_bytes_after_utf_8_stop_the_run_or_with_the_flag_cost_their_row(cli, row):
    path = save("key,ts,residual\nZürich,1,1\n".encode() + row)
    assert "line 3" in (line := cli("run", path).refusal()) and "--encoding" in line
    assert len(cli("run", path, "--encoding", "utf-8", "--errors", "errors.jsonl").records) == 1
    (error,) = read_jsonl("errors.jsonl")
    assert "--encoding" in error["reason"] and error["position"]["line"] == 3


def test_a_code_page_that_is_not_windows_1252_loses_no_series(cli):
    path = save("key,residual\nBern,1\nZürich,1\n".encode("cp850"))
    assert "--encoding" in cli("run", path).refusal()
    assert cli("run", path, "--encoding", "cp850").records[1]["key"] == "Zürich"


def test_utf_16_without_a_mark_is_read_under_its_general_name(cli):
    path = save(CLEAN.encode("utf-16-be"))
    assert meaning(cli("run", path, "--encoding", "utf-16").records) == EXPECTED


def test_a_currency_may_be_a_sign_in_one_column_and_a_code_in_another(cli):
    (record,) = cli("run", save("actual,forecast\n$51.25,55.50 USD\n")).records
    assert (record["y"], record["y_pred"]) == (51.25, 55.5)


def test_an_encoding_that_does_not_fit_is_refused(cli):
    assert "is not in utf-16" in cli("run", save(CLEAN), "--encoding", "utf-16").refusal()


def test_a_bad_element_of_a_json_array_costs_only_itself(cli):
    elements = [{"key": "Zürich ]", "residual": 1}, {"y": float("nan"), "y_pred": 1}, 77]
    outcome = cli("run", save(json.dumps(elements)), "--errors", "errors.jsonl")
    assert [record["key"] for record in outcome.records] == ["Zürich ]"]
    assert [error["position"]["record"] for error in read_jsonl("errors.jsonl")] == [2, 3]


def test_a_json_array_beyond_the_limit_names_json_lines(cli, monkeypatch):
    monkeypatch.setattr("ocp_stream._files.lines._LARGEST_ARRAY_BYTES", 1000)
    assert "one object a line" in cli("run", save(SAVED["a JSON array"])).refusal()


@pytest.mark.parametrize("kind", ["plain", "utf-16", "gzip", "arrays"])
def test_a_pipe_gives_each_line_as_it_comes(kind):
    packer, (out, into) = zlib.compressobj(wbits=31), os.pipe()
    send = {
        "plain": lambda line: f"{line}\n".encode(),
        "utf-16": lambda line: f"{line}\n".encode("utf-16-le"),
        "gzip": lambda line: (
            packer.compress(f"{line}\n".encode()) + packer.flush(zlib.Z_SYNC_FLUSH)
        ),
        "arrays": lambda line: f"[{line}]\n".encode(),
    }[kind]
    with contextlib.closing(RawFile(f"/dev/fd/{out}")) as raw, open(into, "wb", 0) as pipe:
        os.close(out)
        lines = Lines(raw, None)
        for number in (1, 2, 3):
            assert not lines.read(0).lines
            pipe.write(send(line := f'{{"residual":{number}}}'))
            assert lines.read(60) == (number, [line.encode()])


def test_gzip_members_that_come_together_on_a_pipe_are_all_given_at_once():
    (out, into), sent = os.pipe(), [f'{{"residual":{n}}}'.encode() for n in range(400)]
    with contextlib.closing(RawFile(f"/dev/fd/{out}")) as raw, open(into, "wb", 0) as pipe:
        os.close(out)
        pipe.write(b"".join(gzip.compress(line + b"\n") for line in sent))
        lines, got = Lines(raw, None), []
        while len(got) < len(sent) and (more := lines.read(10).lines):
            got += more
        assert got == sent


@pytest.mark.parametrize("first", [b'{"residual":1}\n', b'[{"residual":1}]'])
def test_a_pipe_keeps_what_has_not_been_asked_for(first):
    out, into = os.pipe()
    with open(out, "rb", 0) as rest, open(into, "wb", 0) as pipe:
        with contextlib.closing(RawFile(f"/dev/fd/{out}")) as raw:
            lines = Lines(raw, None)
            pipe.write(first)
            assert lines.read(None).lines and not lines.read(0.01).lines
            pipe.write(b"later")
            time.sleep(0.05)
        pipe.close()
        assert rest.read() == b"later"


def test_a_file_out_of_time_order_is_sorted_or_reported(cli):
    outcome = cli("run", save(text(records=RECORDS[::-1])))
    assert meaning(outcome.records) == EXPECTED and "sorting by time" in outcome.err
    assert cli("run", "in.csv", "--sort", "never").summary("out of order").startswith("87 records")


@pytest.mark.parametrize("state", [False, True], ids=["no state", "state"])
@pytest.mark.parametrize("output", ["-", "out.jsonl"])
def test_disorder_after_the_first_rows_gives_what_the_sorted_file_gives(
    cli, monkeypatch, driver, output, state
):
    def intervals(records, folder):
        Path("out.jsonl").unlink(missing_ok=True)
        flags = ["--state", folder, "--snapshot-every", "0.000001s"] * state
        outcome = cli("run", save(text(records=records)), "--intervals", output, *flags)
        assert outcome.summary("records") == "600" and "out of order" not in outcome.err
        assert ("sorting by time" in outcome.err) == (folder == "swapped")
        return outcome.records if output == "-" else read_jsonl(output)

    monkeypatch.setattr(RawFile.read, "__defaults__", (4000,))
    for module in ("reader", "lines"):
        monkeypatch.setattr(f"ocp_stream._files.{module}.CHUNK_BYTES", 4000)
    records = noisy(600, keys=1)
    swapped = [*records[:577], records[578], records[577], *records[579:]]  # At 01:00 and 02:00.
    expected = intervals(records, "sorted")
    assert intervals(swapped, "swapped") == expected
    assert intervals(swapped, "swapped") == expected


@pytest.mark.parametrize(
    ("name", "flags", "count"),
    [
        ("nixtla_cv_all_models", [], 299 * 9),
        ("prophet_cv", [], 299),
        ("entsoe_load_BG_2015", [], 5138),
        ("eia930_SCL", ["--time-col", "Timestamp (Hour Ending)", "--y-col", "Demand (MWh)"], 297),
        (
            "rte_eco2mix_semicolon",
            ["--time-col", "Date - Heure", "--y-col", "6", "--pred-col", "Prévision J (MW)"],
            299,
        ),
    ],
)
def test_published_files(cli, reference, name, flags, count):
    outcome = cli("run", reference / f"wild/{name}.csv", *flags)
    assert len(outcome.records) == count and outcome.summary("rejected") == "0"
    assert "out of order" not in outcome.err


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("in.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(CLEAN.encode())[:-30], "cut off after line 8"),
        (gzip.compress(CLEAN.encode()) + b"more", "damaged after line 91"),
        (b'{\n  "y": [1],\n  "y_pred": [2]\n}', "one JSON document"),
        (b'[{"y": 1, "y_pred": 2}, {"y": 1', "damaged: Expecting ',' delimiter: line 1 column 32"),
        ('[{"key": "Zürich"}]'.encode("cp1252"), "not UTF-8 at byte 11; --encoding"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as xlsx or CSV"),
        (zipped(CLEAN), "zip archive"),
    ],
    ids=["gzip", "more than gzip", "json", "json array", "array in a code page", "xls", "zip"],
)
def test_a_file_that_cannot_be_read_says_why(cli, content, cause):
    assert cause in cli("run", save(content)).refusal()


def capped():
    resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


def test_a_gigabyte_line_is_refused_under_a_cap():
    with open(save(CLEAN), "ab") as file:
        file.truncate(1 << 30)
    assert "line 92: no line end" in command("run", "in.csv", preexec_fn=capped).refusal()


@pytest.mark.parametrize("byte", [b"\n", b"0"])
def test_a_gzip_bomb_is_refused_under_a_cap(byte):
    save(gzip.compress(CLEAN.encode()) + gzip.compress(byte * (1 << 24)) * 640)
    assert "in.csv" in command("run", "in.csv", preexec_fn=capped).refusal()


PIECES = [
    b",",
    b";",
    b'"',
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"1",
    b".",
    b"-",
    b"e9",
    b"/",
    b":",
    b" ",
    b"{",
    b"}",
]
PIECES += [
    b"y",
    b'"y":',
    b'"y_pred":',
    b'"ts":',
    b'"key":',
    b"2024",
    b"nan",
    b"a,1,2,3\n",
    b"[",
    b"\\ud800",
]
junk = st.lists(st.sampled_from(PIECES) | st.binary(max_size=4), max_size=60).map(b"".join)
starts = st.sampled_from(
    [b"", b"\x1f\x8b", b"\xff\xfe", b"PAR1", b"PK\x03\x04", b"ts;cutoff;y;a;b\n"]
)


def read_all(content, encoding=None):
    fleet, numbers = Fleet(), []
    for batch in open_file(save(content), Layout({}, "dmy", ".", encoding)):
        fleet.take(batch)
        numbers += batch.values["number"].tolist()
    return numbers


@given(starts, junk)
def test_arbitrary_bytes_never_give_a_traceback(start, content):
    with contextlib.suppress(StreamError):
        numbers = read_all(start + content)
        assert numbers == sorted(numbers)


@given(
    st.sampled_from([f"{HEADER}\na,1,2,3".encode(), b'{"residual": 1}']), st.lists(junk, max_size=8)
)
def test_every_row_comes_out_as_a_record_or_an_error(start, rows):
    rows = [b"x" + b" ".join(row.replace(b'"', b"'").splitlines()) for row in rows]
    first, content = start.count(b"\n") + 1, b"\n".join([start, *rows])
    assert read_all(content, "utf-8") == list(range(first, first + len(rows) + 1))


@pytest.mark.parametrize(
    "name", ["notes over two lines", "CRLF", "CR", "UTF-16", "gzip under a plain name"]
)
def test_chunks_may_end_anywhere(name, monkeypatch):
    expected = read_all(SAVED[name])
    read = RawFile.read
    monkeypatch.setattr(RawFile, "read", lambda self, most=38: read(self, min(most, 38)))
    monkeypatch.setattr("ocp_stream._files.lines.CHUNK_BYTES", 38)
    monkeypatch.setattr("ocp_stream._files.reader.CHUNK_BYTES", 400)
    assert read_all(SAVED[name]) == expected and len(expected) == len(RECORDS)

"""The report, in a real browser, and the demo that ends with one."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from ocp_stream.cli import _demo_run as demo
from tests.helpers import ROOT, Fleet, eventually, jsonl, noisy, read_jsonl, residuals, unavailable
from tests.manual import blocks
from tests.test_fleet_alarm import DEPLOY, deployed
from tests.test_report_horizons import intervals, report_data, windows_of_sales

HOSTILE = "</script><img src=x onerror=\"document.title='run'\">"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture
def browse():
    path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if path is None:
        unavailable("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path, args=QUIET).new_page()
        complaints, requests = [], []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("request", lambda request: requests.append(request.url))

        def visit(name):
            page.goto(Path(name).resolve().as_uri())
            return page

        yield visit
        assert complaints == [] and len(requests) == 1


def names(page):
    return page.locator("#rows td:first-child").all_inner_texts()


@pytest.mark.parametrize("extension", ["jsonl", "csv.gz"])
def test_sort_search_and_click(cli, browse, extension):
    rng, records = np.random.default_rng(0), []
    for key, growth in (("calm", 1), (HOSTILE, 30), ("=formula", 1)):
        records += residuals(rng.normal(size=600) * np.repeat([1, growth], [560, 40]), key=key)
    outputs = [f"intervals.{extension}", f"alarms.{extension}"]
    cli("run", jsonl("in.jsonl", records), "--intervals", outputs[0], "--alarms", outputs[1])
    assert cli("report", *outputs).status == 0
    page = browse("report.html")
    assert names(page)[0] == HOSTILE and "target 95%" in page.inner_text("#fleet")
    page.click("th:has-text('Series')")
    assert names(page) == [HOSTILE, "=formula", "calm"]
    page.click("th:has-text('Series')")
    assert names(page) == ["calm", "=formula", HOSTILE]
    page.fill("#search", "IMG")
    assert names(page) == [HOSTILE]
    page.click("#rows tr")
    assert page.inner_text("#name") == HOSTILE and page.locator("#detail canvas").count() == 2
    assert "jump raised" in page.inner_text("#alarms")
    assert page.locator("#incidents h3").all_inner_texts() == [HOSTILE]
    assert page.title() == "ocp-stream report" and page.locator("img").count() == 0


@pytest.mark.parametrize("width", [1200, 360])
def test_it_opens_on_the_fleet_and_its_worst_incidents(cli, browse, width):
    records = deployed(growth=1.4)
    for key, times in ((3, 1e4), (5, 1e6)):
        records[100 * 120 + key]["residual"] *= times
    cli("run", jsonl("in.jsonl", records), "--intervals", "i.jsonl", "--alarms", "a.jsonl")
    assert cli("report", "i.jsonl", "a.jsonl").status == 0
    page = browse("report.html")
    page.set_viewport_size({"width": width, "height": 800})
    assert page.locator("#incidents h3").all_inner_texts()[:3] == ["The whole fleet", "k5", "k3"]
    assert page.locator("#over-time canvas").count() == 2
    assert page.locator("#incidents article:not(.whole):not(:has(canvas))").count() == 0
    tops = [
        page.locator(part).bounding_box()["y"] for part in ("#over-time", "#incidents", "#rows")
    ]
    assert tops == sorted(tops) and tops[0] < 800
    eventually(lambda: page.evaluate("document.documentElement.scrollWidth <= innerWidth"), 10)
    line = json.loads(page.text_content("#data"))["timeline"]
    hours = (np.array(line["x"]) - line["x"][0]) / 3600
    before, during = ((start <= hours) & (hours < start + 8) for start in (DEPLOY - 9, DEPLOY))
    assert np.mean(line["coverage"], where=during) < np.mean(line["coverage"], where=before) - 0.03
    assert len(line["spans"]) == 1 and sum(line["raised"]) >= 2


@pytest.mark.parametrize(("width", "extension"), [(1200, "csv"), (360, "jsonl")])
def test_a_series_has_a_fan_from_each_origin(cli, browse, width, extension):
    rows = [
        row | {"key": HOSTILE if row["key"] == "s0" else row["key"]}
        for row in windows_of_sales(3, 5, 4, future=True)
    ]
    flags = ["--alpha", 0.05, "--alpha", 0.2, "--quantiles", "0.5,0.9"]
    cli("run", jsonl("cv.jsonl", rows), *flags, "--intervals", f"i.{extension}")
    assert cli("report", f"i.{extension}").status == 0
    page = browse("report.html")
    page.set_viewport_size({"width": width, "height": 800})
    assert sorted(names(page)) == [HOSTILE, "s1", "s2"] and page.locator("img").count() == 0
    assert page.locator("#fleet-horizons canvas").count() == 2
    assert "48 forecasts of 3 series" in page.inner_text("#verdict")
    page.click("#rows tr:has-text('s1')")
    assert "Origin 6 of 6: the forecasts for step 21 to step 24" in page.inner_text("#ahead")
    page.fill("#origin", "2")
    assert "step 9 to step 12" in page.inner_text("#about-origin")
    eventually(lambda: page.evaluate("document.documentElement.scrollWidth <= innerWidth"), 10)
    plot = page.locator("#fan .u-over")
    plot.hover(position={"x": plot.bounding_box()["width"] - 2, "y": 50})
    (last,) = (row for row in rows if (row["key"], row["ts"]) == ("s1", 12))
    legend = page.locator("#fan .u-series")
    eventually(lambda: any(map(str.isdigit, legend.nth(2).inner_text())), 10)
    shown = dict(zip(*(legend.locator(t).all_inner_texts() for t in ("th", "td")), strict=True))
    assert float(shown["forecast"]) == pytest.approx(last["y_pred"], abs=0.1)
    wide, narrow = ([*map(float, shown[f"{n}% interval"].split(" to "))] for n in (95, 80))
    assert wide[0] < narrow[0] < float(shown["quantile 0.5"]) < narrow[1] < wide[1]
    page.select_option("#horizon", "3")
    assert "last 5 outcomes" in page.inner_text("#about")
    assert page.locator("#detail canvas").count() == 4


def test_series_are_not_ranked_by_chance(cli, browse):
    misses = {"item 10": 2, "item 9": 0, "item 11": 1, "really bad": 20}
    records = [r for key, n in misses.items() for r in intervals(key, np.arange(20)[:, None] < n)]
    assert cli("report", jsonl("i.jsonl", records)).status == 0
    page = browse("report.html")
    assert names(page) == ["really bad", "item 9", "item 10", "item 11"]
    assert page.locator("#rows .bad").count() == 1
    page.click("#rows tr:has-text('item 10')")
    assert json.loads(page.text_content("#data"))["rows"][1][0] == page.inner_text("#name")


def test_the_page_says_when_we_lose_and_draws_unbounded_intervals(cli, browse):
    records = [
        {"key": r["key"], "ts": r["ts"], "seq": r["ts"], "horizon": r["ts"] - r["cutoff"]}
        | {"alpha": 0.05, "y": r["y"], "y_pred": r["y_pred"], "covered": True}
        | ({"lower": -1e3, "upper": 1e3} if r["cutoff"] > 3 else {"lower": None, "upper": None})
        for r in windows_of_sales(2, 4, 3)
    ]
    assert cli("report", jsonl("i.jsonl", records)).status == 0
    page = browse("report.html")
    verdict = page.inner_text("#verdict")
    assert "% worse than" in verdict and "without 6 of" in verdict and "so few series" in verdict
    page.fill("#origin", "0")
    assert "unbounded" in page.inner_text("#about-origin") and "2,000" in page.inner_text("#rows")
    assert "NaN" not in page.inner_text("body")


def test_a_large_fleet_stays_small_and_says_what_it_left_out(cli, browse):
    records = [
        {"key": f"region/store/item-{i % 100_000}", "residual": i / 7} for i in range(300_000)
    ]
    cli("run", jsonl("in.jsonl", records), "--intervals", "out.jsonl")
    cli("report", "out.jsonl")
    assert os.path.getsize("report.html") < 10_000_000
    page = browse("report.html")
    assert "plots of all but" in page.inner_text("#left-out") and len(names(page)) == 100
    page.fill("#search", "item-99999")
    assert names(page) == ["region/store/item-99999"]


def test_a_report_needs_a_runs_output(cli):
    assert (
        "found no alarm and no interval" in cli("report", jsonl("in.jsonl", [{"y": 1}])).refusal()
    )
    assert "is also an input" in cli("report", "in.jsonl", "--out", "in.jsonl").refusal(2)


@pytest.mark.parametrize("edit", [{"scope": "Fleet"}, {"state": "Raised"}])
def test_an_edited_alarm_is_not_misread(cli, edit):
    records = residuals([1, -1] * 50 + [1e6])
    cli("run", jsonl("in.jsonl", records), "--intervals", "i.jsonl", "--alarms", "a.jsonl")
    (alarm,) = read_jsonl("a.jsonl")
    assert "1 lines that are neither" in cli("report", "i.jsonl", jsonl("e", [alarm | edit])).err


def test_the_demo_rings_for_its_fault(cli, browse):
    outcome = cli("demo")
    assert outcome.status == 0 and "Injected fault" in outcome.out
    alarms = [
        alarm for alarm in read_jsonl("ocp-stream-demo/alarms.jsonl") if alarm["key"] == demo.FAULTY
    ]
    assert any(demo.FAULT_AT <= alarm["seq"] < demo.FAULT_AT + 20 for alarm in alarms)
    assert Path("ocp-stream-demo/demo.png").read_bytes().startswith(b"\x89PNG")
    page = browse("ocp-stream-demo/report.html")
    assert page.inner_text("#name") == demo.AHEAD and len(names(page)) == 5
    assert "still to come" in page.inner_text("#about-origin")
    assert "50% interval" in page.inner_text("#fan")
    page.click("#rows tr")
    shown = "".join(blocks(ROOT / "README.md", "json")).splitlines()
    for name, line in zip(demo.FILES, shown, strict=False):
        expected = pytest.approx(json.loads(line), abs=0.005)
        records = read_jsonl(f"ocp-stream-demo/{name}")
        assert expected in [{field: r.get(field) for field in expected.expected} for r in records]


def test_files_in_any_order_and_under_any_name_give_one_report(cli):
    records = [{**r, "y": r["y"] * (9 if 500 < i < 600 else 1)} for i, r in enumerate(noisy(2000))]
    flags = ["--format", "csv", "--intervals", "i.txt", "--alarms", "a.jsonl"]
    assert cli("run", jsonl("in.jsonl", records), *flags).status == 0
    header, *rows = Path("i.txt").read_text().splitlines(keepends=True)
    Path("late").write_text("".join([header, *rows[:900:-1]]))
    Path("early").write_text("".join([header, *rows[:901]]))
    jsonl("reversed", read_jsonl("a.jsonl")[::-1])
    cli("report", "i.txt", "a.jsonl", "--out", "plain.html")
    assert cli("report", "late", "reversed", "early").err == ""
    assert Path("report.html").read_text() == Path("plain.html").read_text()
    assert "901 repeated records" in cli("report", "i.txt", "early", "--overwrite").err


@pytest.mark.parametrize("name", ["i.csv", "i.jsonl"])
def test_a_padded_key_is_the_same_series(cli, name):
    records = residuals([1, -1] * 50 + [1e6], key="north")
    cli("run", jsonl("in.jsonl", records), "--intervals", name, "--alarms", "a.jsonl")
    clean = report_data(cli, name, "a.jsonl")
    Path(name).write_text(Path(name).read_text().replace("north", " north\u00a0", 3))
    Path("a.jsonl").write_text(Path("a.jsonl").read_text().replace("north", "north "))
    assert report_data(cli, name, "a.jsonl") == clean and clean["raised"] == 1


def test_series_of_a_topic_whose_keys_look_alike_stay_apart(cli):
    records = Fleet().feed([*residuals([1, 2], key="a"), *residuals([3, 4], key="a ")]).intervals
    assert report_data(cli, jsonl("i.jsonl", records))["series"] == 2


def test_a_line_that_a_spreadsheet_has_respelled_is_named(cli):
    header = "key,seq,alpha,lower,upper,y,covered"
    Path("i.csv").write_text(f'\n{header}\na,0,0.05,1,3,2,true\na,1,0.05,1,"3,000.5",2,true\n')
    outcome = cli("report", "i.csv")
    assert "i.csv, line 4" in outcome.err and "upper" in outcome.err and outcome.status == 0

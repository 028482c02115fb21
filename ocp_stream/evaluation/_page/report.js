
// Users' text only ever reaches the page through textContent.
(() => {
  "use strict";
  const PAGE_ROWS = 100;
  const WINDOW = 100;
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const target = 1 - data.alpha;

  const count = (n) => n.toLocaleString("en");
  const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(1)}%`);
  const size = (n) => (n === null ? "–" : n.toLocaleString("en", { maximumSignificantDigits: 4 }));

  function add(parent, tag, text = "", bad = false) {
    const element = parent.appendChild(document.createElement(tag));
    element.textContent = text;
    if (bad) element.className = "bad";
    return element;
  }

  const series = data.rows.map(([key, horizon, outcomes, covered, width, raised, open], rank) => ({
    name: (key || "(unnamed)") + (horizon === null ? "" : ` · horizon ${horizon}`),
    coverage: outcomes ? covered / outcomes : null,
    short: outcomes * target - covered > 3 * Math.sqrt(outcomes * target * data.alpha),
    outcomes, width, raised, open, rank,
  }));
  const columns = [
    { title: "Series", field: "name", show: (name) => name },
    { title: "Coverage", field: "coverage", show: percent, bad: (row) => row.short },
    { title: "Outcomes", field: "outcomes", show: count },
    { title: "Mean width", field: "width", show: size },
    { title: "Alarms raised", field: "raised", show: count },
    { title: "Open now", field: "open", show: count, bad: (row) => row.open > 0 },
  ];
  let limit = PAGE_ROWS;
  let plots = [];

  function showFleet() {
    for (const [title, text, bad] of [
      [`Coverage (target ${+(100 * target).toFixed(3)}%)`, percent(data.outcomes ? data.covered / data.outcomes : null)],
      ["Series", count(data.series)],
      ["Outcomes", count(data.outcomes)],
      ["Alarms raised", count(data.raised)],
      ["Open now", count(data.open), data.open > 0],
    ]) {
      const card = add(byId("fleet"), "div");
      add(card, "dt", title);
      add(card, "dd", text, bad);
    }
    byId("left-out").textContent = `Left out: ${data.leftOut.join("; ") || "nothing"}.`;
  }

  function showTable() {
    const query = byId("search").value.toLowerCase();
    const matches = series.filter((row) => row.name.toLowerCase().includes(query));
    byId("rows").replaceChildren();
    for (const row of matches.slice(0, limit)) {
      const line = add(byId("rows"), "tr");
      for (const column of columns) add(line, "td", column.show(row[column.field]), column.bad?.(row));
      activate(line, () => showSeries(row));
    }
    byId("shown").textContent = `${count(Math.min(limit, matches.length))} of ${count(matches.length)} shown.`;
    byId("more").hidden = matches.length <= limit;
  }

  function activate(element, action) {
    element.tabIndex = 0;
    element.onclick = action;
    element.onkeydown = (event) => event.key === "Enter" && action();
  }

  function sortBy(heading, field) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of byId("headings").children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    series.sort((a, b) => sign * ((a[field] > b[field]) - (a[field] < b[field])) || a.rank - b.rank);
    showTable();
  }

  function showSeries(row) {
    const detail = data.details[row.rank];
    for (const plot of plots) plot.destroy();
    plots = [];
    byId("detail").hidden = false;
    byId("name").textContent = row.name;
    byId("alarms").replaceChildren();
    byId("about").textContent = detail
      ? `The last ${count(detail.y.length)} of ${count(row.outcomes)} outcomes. Upright red lines are alarms. Drag to zoom, double-click to go back.`
      : "This series' plot was left out to keep the file small. Run the report on its records alone to see it.";
    if (detail?.y.length) plots = [plotBand(detail), plotCoverage(detail)];
    for (const [, ts, kind, state, message] of detail?.alarms ?? []) {
      add(byId("alarms"), "li", `${ts ?? ""} ${kind} ${state}: ${message}`, state === "raised");
    }
    byId("detail").scrollIntoView({ block: "nearest" });
  }

  function plot(id, detail, height, options, values) {
    const markAlarms = (u) => {
      u.ctx.fillStyle = "#c02626";
      for (const [at, , , state] of detail.alarms) {
        const x = at >= 0 && state === "raised" ? u.valToPos(detail.x[at], "x", true) : -1;
        if (x >= u.bbox.left && x <= u.bbox.left + u.bbox.width) u.ctx.fillRect(x - 1, u.bbox.top, 2, u.bbox.height);
      }
    };
    return new uPlot({
      width: byId(id).clientWidth,
      height,
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
      scales: { x: { time: detail.dated } },
      cursor: { sync: { key: "series" } },
      hooks: { draw: [markAlarms] },
      ...options,
      series: [{ label: detail.dated ? "time (UTC)" : "seq" }, ...options.series],
    }, [detail.x, ...values], byId(id));
  }

  function plotBand(detail) {
    const missed = new Set(detail.missed);
    const edge = { stroke: "#8fb4e3", width: 0.6, points: { show: false } };
    return plot("band", detail, 300, {
      axes: [{}, { size: 70 }],
      bands: [{ series: [1, 2], fill: "#8fb4e366" }],
      series: [
        { label: "upper", ...edge },
        { label: "lower", ...edge },
        { label: "outcome", stroke: "#1c2430", width: 1 },
        { label: "missed", stroke: "#e07b00", paths: () => null, points: { show: true, size: 5, fill: "#e07b00" } },
      ],
    }, [detail.upper, detail.lower, detail.y, detail.y.map((y, i) => (missed.has(i) ? y : null))]);
  }

  function plotCoverage(detail) {
    const missed = new Set(detail.missed);
    const first = Math.min(WINDOW / 5, detail.y.length >> 1);
    let misses = 0;
    const rolling = detail.y.map((_, i) => {
      misses += missed.has(i) - missed.has(i - WINDOW);
      return i < first ? null : 1 - misses / Math.min(i + 1, WINDOW);
    });
    const value = (_, share) => percent(share ?? null);
    return plot("rolling", detail, 160, {
      axes: [{}, { size: 70, values: (_, ticks) => ticks.map(percent) }],
      series: [
        { label: `coverage of the last ${WINDOW}`, stroke: "#2563b0", value },
        { label: "target", stroke: "#5b6675", dash: [5, 5], points: { show: false }, value },
      ],
    }, [rolling, detail.y.map(() => target)]);
  }

  for (const column of columns) {
    const heading = add(byId("headings"), "th", column.title);
    activate(heading, () => sortBy(heading, column.field));
  }
  byId("search").oninput = () => { limit = PAGE_ROWS; showTable(); };
  byId("more").onclick = () => { limit += 10 * PAGE_ROWS; showTable(); };
  byId("close").onclick = () => { byId("detail").hidden = true; };
  showFleet();
  showTable();
})();

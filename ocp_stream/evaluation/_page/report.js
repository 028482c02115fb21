
// Users' text only ever reaches the page through textContent.
(() => {
  "use strict";
  const PAGE_ROWS = 100;
  const WINDOW = 100;
  const AXIS = 62;
  const RED = "#c02626";
  const BLUE = "#2563b0";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const target = 1 - data.alpha;

  const count = (n) => n.toLocaleString("en");
  const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(1)}%`);
  const size = (n) => (n === null ? "–" : n.toLocaleString("en", { maximumSignificantDigits: 4 }));

  const nameOf = (key, horizon) => (key || "(unnamed)") + (horizon === null ? "" : ` · horizon ${horizon}`);

  function add(parent, tag, text = "", bad = false) {
    const element = parent.appendChild(document.createElement(tag));
    element.textContent = text;
    if (bad) element.className = "bad";
    return element;
  }

  const series = data.rows.map(([key, horizon, outcomes, covered, width, raised, open], rank) => ({
    name: nameOf(key, horizon),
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
      ["Alarms raised", count(data.raised + data.fleetRaised)],
      ["Open now", count(data.open + data.fleetOpen), data.open + data.fleetOpen > 0],
    ]) {
      const card = add(byId("fleet"), "div");
      add(card, "dt", title);
      add(card, "dd", text, bad);
    }
    byId("left-out").textContent = `Left out: ${data.leftOut.join("; ") || "nothing"}.`;
  }

  function showTimeline() {
    const line = data.timeline;
    if (!line) return;
    byId("over-time").hidden = false;
    const most = Math.max(5, ...line.raised);
    const mark = (u) => {
      const { left, top, width, height } = u.bbox;
      const at = (x) => Math.min(Math.max(u.valToPos(x, "x", true), left), left + width);
      u.ctx.fillStyle = "#c0262626";
      for (const [from, to = Infinity] of line.spans) {
        if (from !== null) u.ctx.fillRect(at(from) - 2, top, at(Math.min(to ?? from, u.scales.x.max)) - at(from) + 4, height);
      }
      u.ctx.fillStyle = RED;
      line.raised.forEach((raised, i) => {
        const tall = 0.3 * height * Math.sqrt(raised / most);
        if (line.x[i] >= u.scales.x.min && line.x[i] <= u.scales.x.max) u.ctx.fillRect(at(line.x[i]) - 1, top + height - tall, 2, tall);
      });
    };
    const hooks = { drawAxes: [mark] };
    const times = (_, ratio) => (ratio == null ? "–" : `${size(ratio)}×`);
    plotShares(byId("fleet-coverage"), line, "coverage", line.coverage, hooks);
    plot(byId("fleet-width"), line, 170, {
      hooks,
      scales: { y: { distr: 3, log: 2 } },
      axes: [{}, { size: AXIS, values: (u, ticks) => ticks.map((tick) => (tick === null ? null : times(u, tick))) }],
      series: [{ label: "width", stroke: BLUE, value: times }],
    }, [line.width]);
  }

  function showIncidents() {
    byId("about-incidents").textContent = data.incidents.length
      ? "Black is the outcome, dashed the forecast, and blue the interval. The red line is the alarm."
      : "No alarm was raised in these files. The report needs the alarms' file beside that of the intervals.";
    const charts = data.incidents.map((incident) => {
      const card = add(byId("incidents"), "article");
      const isFleet = incident.scope === "fleet";
      card.classList.toggle("whole", isFleet);
      add(card, "h3", isFleet ? "The whole fleet" : nameOf(incident.key, incident.horizon));
      const facts = [incident.kind, `severity ${incident.severity}`, incident.ts, incident.open ? "still open" : "cleared"];
      add(card, "p", facts.filter((fact) => fact !== null).join(" · ")).className = incident.open ? "bad" : "quiet";
      add(card, "p", incident.message);
      return [add(card, "div"), incident.detail];
    });
    for (const [place, detail] of charts) {
      if (detail) plotBand(place, detail, 150, { legend: { show: false }, cursor: { show: false } });
    }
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
    if (detail?.y.length) plots = [plotBand(byId("band"), detail, 300), plotCoverage(detail)];
    for (const [, ts, kind, state, message] of detail?.alarms ?? []) {
      add(byId("alarms"), "li", `${ts ?? ""} ${kind} ${state}: ${message}`, state === "raised");
    }
    byId("detail").scrollIntoView({ block: "nearest" });
  }

  function plot(place, detail, height, options, values) {
    const markAlarms = (u) => {
      u.ctx.fillStyle = RED;
      for (const [at, , , state] of detail.alarms) {
        const x = at >= 0 && state === "raised" ? u.valToPos(detail.x[at], "x", true) : -1;
        if (x >= u.bbox.left && x <= u.bbox.left + u.bbox.width + 1) u.ctx.fillRect(x - 1, u.bbox.top, 2, u.bbox.height);
      }
    };
    const made = new uPlot({
      width: place.clientWidth,
      height,
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
      cursor: { sync: { key: detail.alarms ? "series" : "fleet" } },
      hooks: { drawAxes: [markAlarms] },
      ...options,
      scales: { x: { time: detail.dated }, ...options.scales },
      series: [{ label: detail.dated ? "time (UTC)" : "step" }, ...options.series],
    }, [detail.x, ...values], place);
    addEventListener("resize", () => made.root.isConnected && made.setSize({ width: place.clientWidth, height }));
    return made;
  }

  function plotBand(place, detail, height, options = {}) {
    const missed = new Set(detail.missed);
    const edge = { stroke: "#8fb4e3", width: 0.6, points: { show: false } };
    const short = (value) => value.toLocaleString("en", { notation: Math.abs(value) < 1e5 ? "standard" : "compact", maximumSignificantDigits: 5 });
    return plot(place, detail, height, {
      ...options,
      axes: [{ size: detail.dated ? 42 : 28, space: 70 }, { size: AXIS, values: (_, ticks) => ticks.map(short) }],
      bands: [{ series: [1, 2], fill: "#8fb4e366" }],
      series: [
        { label: "upper", ...edge },
        { label: "lower", ...edge },
        { label: "forecast", stroke: BLUE, width: 1, dash: [4, 3], points: { show: false } },
        { label: "outcome", stroke: "#1c2430", width: 1, points: { show: false } },
        { label: "missed", stroke: "#e07b00", paths: () => null, points: { show: true, size: 5, fill: "#e07b00" } },
      ],
    }, [detail.upper, detail.lower, detail.y_pred, detail.y, detail.y.map((y, i) => (missed.has(i) ? y : null))]);
  }

  function plotCoverage(detail) {
    const missed = new Set(detail.missed);
    const first = Math.min(WINDOW / 5, detail.y.length >> 1);
    let misses = 0;
    const rolling = detail.y.map((_, i) => {
      misses += missed.has(i) - missed.has(i - WINDOW);
      return i < first ? null : 1 - misses / Math.min(i + 1, WINDOW);
    });
    return plotShares(byId("rolling"), detail, `coverage of the last ${WINDOW}`, rolling);
  }

  function plotShares(place, detail, label, shares, hooks) {
    const value = (_, share) => percent(share ?? null);
    return plot(place, detail, 170, {
      ...(hooks && { hooks }),
      axes: [{}, { size: AXIS, values: (_, ticks) => ticks.map(percent) }],
      series: [
        { label, stroke: BLUE, value, points: { show: false } },
        { label: "target", stroke: "#5b6675", dash: [5, 5], points: { show: false }, value },
      ],
    }, [shares, shares.map(() => target)]);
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
  showIncidents();
  showTimeline();
})();

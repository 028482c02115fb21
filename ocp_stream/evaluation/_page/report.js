
// The report's text, tables and controls. Users' text only ever reaches the page through textContent.
(() => {
  "use strict";
  const PAGE_ROWS = 100;
  const NO_HORIZON = -1;
  const { level, percent, size } = Plots;
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);

  const count = (n) => n.toLocaleString("en");
  const nameOf = (key) => key || "(unnamed)";

  function add(parent, tag, text = "", bad = false) {
    const element = parent.appendChild(document.createElement(tag));
    element.textContent = text;
    if (bad) element.className = "bad";
    return element;
  }

  function fill(table, headings, rows) {
    for (const cells of [headings, ...rows]) {
      const line = add(table, "tr");
      for (const cell of cells) add(line, cells === headings ? "th" : "td", cell);
    }
    table.closest("section").hidden = false;
  }

  const series = data.rows.map(([key, coverage, width, outcomes, horizons, raised, open, short], rank) => (
    { name: nameOf(key), coverage, width, outcomes, horizons, raised, open, short, rank }
  ));
  // The rows come worst first, but an order among those with nothing against them would be noise.
  const isPlain = (row) => !row.short && !row.raised;
  const byName = new Intl.Collator("en", { numeric: true }).compare;
  series.sort((a, b) => isPlain(a) - isPlain(b) || (isPlain(a) ? byName(a.name, b.name) : a.rank - b.rank));
  const hasHorizons = series.some((row) => row.horizons);
  const columns = [
    { title: "Series", field: "name", show: (name) => name },
    { title: "Coverage", field: "coverage", show: percent, bad: (row) => row.short },
    { title: "Outcomes", field: "outcomes", show: count },
    ...(hasHorizons ? [{ title: "Horizons", field: "horizons", show: (n) => (n ? count(n) : "–") }] : []),
    { title: "Median width", field: "width", show: size },
    { title: "Alarms raised", field: "raised", show: count },
    { title: "Open now", field: "open", show: count, bad: (row) => row.open > 0 },
  ];
  let limit = PAGE_ROWS;

  function showFleet() {
    for (const [title, text, bad] of [
      [`Coverage (target ${level(1 - +data.target.toFixed(4))})`, percent(data.outcomes ? data.covered / data.outcomes : null)],
      ["Series", count(data.series)],
      ["Outcomes", count(data.outcomes)],
      ...(data.waiting ? [["Still to come", count(data.waiting)]] : []),
      ["Alarms raised", count(data.raised)],
      ["Open now", count(data.open), data.open > 0],
    ]) {
      const card = add(byId("fleet"), "div");
      add(card, "dt", title);
      add(card, "dd", text, bad);
    }
    byId("left-out").textContent = `Left out: ${data.leftOut.join("; ") || "nothing"}.`;
    byId("about-ranks").textContent = (hasHorizons ? "The horizons of one origin count as one piece of evidence. " : "")
      + (data.short ? `Coverage is red for the ${count(data.short)} whose misses chance does not explain.` : "Taken alone, no series misses more than chance can explain.");
    byId("over-time").hidden = !data.timeline;
    if (data.timeline) Plots.timeline(byId("fleet-coverage"), byId("fleet-width"), data.timeline);
    byId("by-horizon").hidden = !data.horizons;
    if (data.horizons) Plots.byHorizon(byId("fleet-horizons"), data.horizons, true);
  }

  function showLevels() {
    if (data.levels.length < 2 || !data.outcomes) return;
    const rows = data.levels.map(([alpha, outcomes, coverage]) => [level(alpha), percent(coverage), count(outcomes)]);
    fill(byId("levels"), ["Level", "Coverage", "Outcomes"], rows);
    const isMixed = data.levels.every(([, outcomes]) => outcomes < data.outcomes);
    byId("about-levels").textContent = `The other figures are for the ${level(data.alphas[0])} level.`
      + (isMixed ? " A forecast that lacks it counts at a level that it has, and the target is then their mean." : "");
  }

  function showGroups() {
    const rows = data.groups.map(([label, outcomes, coverage]) => [label, percent(coverage), count(outcomes)]);
    if (rows.length) fill(byId("groups"), ["Group", "Coverage", "Outcomes"], rows);
  }

  function showYardstick() {
    if (!data.yardstick) return;
    const { alpha, rows, unbounded } = data.yardstick;
    const [, compared, ratio] = rows.at(-1);
    const gap = Math.round(100 * Math.abs(ratio - 1));
    const verdict = gap ? `${count(gap)}% ${ratio < 1 ? "better" : "worse"} than` : "the same as";
    byId("verdict").textContent = [
      `On ${count(compared)} forecasts of ${count(data.yardstick.series)} series at the ${level(alpha)} level, our interval score is ${verdict} the yardstick's.`,
      data.yardstick.series < 10 ? "With so few series the yardstick has little to pool, so this says little." : "",
      unbounded ? `That is without ${count(unbounded)} of our intervals, which are unbounded.` : "",
    ].join(" ");
    const headings = ["Earlier origins", "Forecasts", "Our score ÷ its score", "Our coverage", "Its coverage"];
    fill(byId("scores"), headings, rows.map(([seen, n, score, ...shares]) => [seen, count(n), score?.toFixed(2) ?? "–", ...shares.map(percent)]));
  }

  // The forecasts of a series as objects, and what its plots need to know of them all.
  function unpack(detail) {
    const [missed, ...lacking] = [detail.missed, ...detail.lacking].map((rows) => new Set(rows));
    const points = detail.x.map((x, i) => ({
      x,
      y: detail.y[i],
      y_pred: detail.y_pred[i],
      horizon: detail.horizon?.[i],
      missed: missed.has(i),
      bounds: lacking.map((rows, k) => (rows.has(i) ? null : [detail.lower[k][i] ?? -Infinity, detail.upper[k][i] ?? Infinity])),
      quantiles: detail.quantiles.map((values) => values[i]),
    }));
    return [points, { alphas: data.alphas, probabilities: data.probabilities, dated: detail.dated, alarms: detail.alarms }];
  }

  const inTimeOrder = (points) => [...points].sort((a, b) => a.x - b.x);

  function showIncidents() {
    byId("about-incidents").textContent = data.incidents.length
      ? "Black is the outcome, dashed the forecast, and blue the interval. The red line is the alarm."
      : "No alarm was raised in these files. The report needs the alarms' file beside that of the intervals.";
    const charts = data.incidents.map((incident) => {
      const card = add(byId("incidents"), "article");
      const isFleet = incident.scope === "fleet";
      card.classList.toggle("whole", isFleet);
      add(card, "h3", isFleet ? "The whole fleet" : nameOf(incident.key));
      const horizon = incident.horizon === null ? null : `horizon ${incident.horizon}`;
      const facts = [incident.kind, `severity ${incident.severity}`, incident.ts, horizon, incident.open ? "still open" : "cleared"];
      add(card, "p", facts.filter((fact) => fact !== null).join(" · ")).className = incident.open ? "bad" : "quiet";
      add(card, "p", incident.message);
      return [card, incident.detail];
    });
    for (const [card, detail] of charts.filter(([, detail]) => detail)) {
      const [points, about] = unpack(detail);
      Plots.incident(card, inTimeOrder(points), about);
    }
  }

  function showTable() {
    const query = byId("search").value.toLowerCase();
    const matches = series.filter((row) => row.name.toLowerCase().includes(query));
    byId("rows").replaceChildren();
    for (const row of matches.slice(0, limit)) {
      const line = add(byId("rows"), "tr");
      for (const column of columns) add(line, "td", column.show(row[column.field]), column.bad?.(row));
      activate(line, () => {
        showSeries(row);
        byId("detail").scrollIntoView();
      });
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
    for (const id of ["fan", "own-horizons", "band", "horizon", "alarms"]) Plots.clear(byId(id));
    byId("detail").hidden = false;
    byId("ahead").hidden = !detail?.windows?.length;
    byId("name").textContent = row.name;
    byId("about").textContent = detail ? "" : "This series' plot was left out to keep the file small. Run the report on its records alone to see it.";
    for (const [, ts, kind, state, message] of detail?.alarms ?? []) {
      add(byId("alarms"), "li", `${ts ?? ""} ${kind} ${state}: ${message}`, state === "raised");
    }
    if (!detail?.x.length) return;
    const [points, about] = unpack(detail);
    if (!detail.windows?.length) return showHistory(points, about);
    offerOrigins(points, about, detail.windows);
    if (detail.horizons) Plots.byHorizon(byId("own-horizons"), detail.horizons, false);
    byId("over-origins").hidden = detail.windows.length === 1 && detail.windows[0] === 0;
    if (byId("over-origins").hidden) return;
    const counts = new Map([...detail.horizon].sort((a, b) => a - b).map((horizon) => [horizon, 0]));
    for (const horizon of detail.horizon) counts.set(horizon, counts.get(horizon) + 1);
    for (const horizon of counts.keys()) add(byId("horizon"), "option", horizon === NO_HORIZON ? "none" : horizon).value = horizon;
    // Where outcomes lag, most forecasts are at the horizon of the lag.
    const most = Math.max(...counts.values());
    byId("horizon").value = [...counts].find(([, n]) => 2 * n >= most)[0];
    byId("horizon").onchange = () => showHistory(points.filter((point) => point.horizon === +byId("horizon").value), about);
    byId("horizon").onchange();
  }

  function showHistory(points, about) {
    const judged = points.filter((point) => point.y !== null).length;
    byId("about").textContent = `${judged > 1 ? `The last ${count(judged)} outcomes. ` : ""}Upright red lines are alarms. Drag to zoom, double-click to go back.`;
    Plots.clear(byId("band"));
    Plots.history(byId("band"), inTimeOrder(points), about);
  }

  // The slider starts at the newest origin, whose outcomes may be still to come.
  function offerOrigins(points, about, starts) {
    const slider = byId("origin");
    const known = inTimeOrder(new Map(points.filter((point) => point.y !== null).map((point) => [point.x, point])).values());
    const digits = points.some(({ x }) => x % 60) ? 19 : points.some(({ x }) => x % 86400) ? 16 : 10;
    const when = (x) => (about.dated ? new Date(1000 * x).toJSON()?.slice(0, digits).replace("T", " ") : `step ${x}`);
    slider.oninput = () => {
      const at = +slider.value;
      const ahead = points.slice(starts[at], starts[at + 1]);
      const before = known.filter((point) => point.x < ahead[0].x).slice(-Math.max(3 * ahead.length, 12));
      const judged = ahead.filter((point) => point.y !== null);
      const result = judged.length
        ? `${count(judged.filter((point) => !point.missed).length)} of ${count(judged.length)} outcomes were inside.`
        : "Their outcomes are still to come.";
      const span = [...new Set([ahead[0].x, ahead.at(-1).x])].map(when).join(" to ");
      const isOpen = ahead.some((point) => point.bounds.some((own) => own?.[0] === -Infinity && own[1] === Infinity));
      byId("about-origin").textContent = `Origin ${count(at + 1)} of ${count(starts.length)}: the forecasts for ${span}. ${result}`
        + (isOpen ? " An interval that fills the plot is unbounded." : "");
      Plots.clear(byId("fan"));
      Plots.fan(byId("fan"), before, ahead, about);
    };
    slider.max = starts.length - 1;
    slider.value = slider.max;
    slider.disabled = starts.length < 2;
    slider.oninput();
  }

  for (const column of columns) {
    const heading = add(byId("headings"), "th", column.title);
    activate(heading, () => sortBy(heading, column.field));
  }
  byId("search").oninput = () => { limit = PAGE_ROWS; showTable(); };
  byId("more").onclick = () => { limit += 10 * PAGE_ROWS; showTable(); };
  byId("close").onclick = () => { byId("detail").hidden = true; };
  showTable();
  showFleet();
  showLevels();
  showGroups();
  showYardstick();
  showIncidents();
  const opened = series.find((row) => row.horizons && data.details[row.rank]);
  if (opened) showSeries(opened);
})();

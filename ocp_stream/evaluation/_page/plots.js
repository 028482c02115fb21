
// The report's plots. Each function adds its plots to the end of an element.
const Plots = (() => {
  "use strict";
  const AXIS = 58;
  const WINDOW = 100;
  const [RED, BLUE, INK, GREY, ORANGE, PURPLE] = ["#c02626", "#2563b0", "#1c2430", "#5b6675", "#e07b00", "#7a3fa8"];
  const BAND = "#5b93d64d";
  const live = new Map();

  const percent = (share) => (share == null ? "–" : `${(100 * share).toFixed(1)}%`);
  const level = (alpha) => `${+(100 - 100 * alpha).toFixed(3)}%`;
  const size = (n) => (n == null ? "–" : n.toLocaleString("en", { maximumSignificantDigits: 4 }));
  const times = (ratio) => (ratio == null ? "–" : `${size(ratio)}×`);
  function exact(n) {
    const notation = Math.abs(n) >= 1e15 || (n && Math.abs(n) < 1e-5) ? "scientific" : Math.abs(n) < 1e5 ? "standard" : "compact";
    return n == null ? "–" : n.toLocaleString("en", { notation, maximumSignificantDigits: 6 });
  }
  const axis = (show) => ({ size: AXIS, values: (_, ticks) => ticks.map((tick) => (tick === null ? null : show(tick))) });
  const line = (label, stroke, show, more) => ({ label, stroke, value: (_, n) => show(n), points: { show: false }, ...more });
  const dots = (fill) => ({ points: { show: true, size: 5, fill } });

  function clear(place) {
    for (const [made, holder] of live) {
      if (place.contains(holder)) {
        made.destroy();
        live.delete(made);
      }
    }
    place.replaceChildren();
  }

  // `along` has the x of each point, and says whether those are dates.
  function plot(place, along, height, { series, y = {}, yAxis, draw = [], ...options }, values) {
    const holder = place.appendChild(document.createElement("div"));
    const whole = along.x.every(Number.isInteger) && !along.dated;
    const steps = [1, 10, 100, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9].flatMap((power) => [power, 2 * power, 5 * power]);
    const made = new uPlot({
      width: holder.clientWidth,
      height,
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
      hooks: { drawAxes: draw },
      axes: [{ size: along.dated ? 46 : 30, space: along.dated ? 70 : 45, ...(whole && { incrs: steps }) }, yAxis],
      scales: { x: { time: Boolean(along.dated), range: (_, min, max) => (min < max ? [min, max] : [min - 1, max + 1]) }, y },
      series: [{ label: along.label ?? (along.dated ? "time (UTC)" : "step") }, ...series],
      ...options,
    }, [along.x, ...values], holder);
    live.set(made, holder);
  }

  function fit() {
    for (const [made, holder] of live) {
      if (made.width !== holder.clientWidth) made.setSize({ width: holder.clientWidth, height: made.height });
    }
  }
  addEventListener("resize", fit);

  const uprights = (places, colour) => (u) => {
    u.ctx.fillStyle = colour;
    for (const x of places.map((place) => u.valToPos(place, "x", true))) {
      if (x >= u.bbox.left - 1 && x <= u.bbox.left + u.bbox.width + 1) u.ctx.fillRect(x - 1, u.bbox.top, 2, u.bbox.height);
    }
  };

  function coverage(place, along, label, options = {}, marks = {}) {
    plot(place, along, 170, {
      y: { range: (_, min) => [Math.max(0, min - 0.03), 1.005] },
      yAxis: axis((share) => `${+(100 * share).toFixed(1)}%`),
      series: [line(label, BLUE, percent, marks), line("target", GREY, percent, { dash: [5, 5] })],
      ...options,
    }, [along.coverage, along.target]);
  }

  function timeline(first, second, over) {
    const most = Math.max(5, ...over.raised);
    const mark = (u) => {
      const { left, top, width, height } = u.bbox;
      const at = (x) => Math.min(Math.max(u.valToPos(x, "x", true), left), left + width);
      u.ctx.fillStyle = "#c0262626";
      for (const [from, to = Infinity] of over.spans) {
        if (from !== null) u.ctx.fillRect(at(from) - 2, top, at(Math.min(to ?? from, u.scales.x.max)) - at(from) + 4, height);
      }
      u.ctx.fillStyle = RED;
      over.raised.forEach((raised, i) => {
        const tall = 0.3 * height * Math.sqrt(raised / most);
        if (over.x[i] >= u.scales.x.min && over.x[i] <= u.scales.x.max) u.ctx.fillRect(at(over.x[i]) - 1, top + height - tall, 2, tall);
      });
    };
    const shared = { draw: [mark], cursor: { sync: { key: "fleet" } } };
    coverage(first, over, "coverage", shared);
    if (over.width.every((width) => width === null)) return;
    plot(second, over, 170, { ...shared, y: { distr: 3, log: 2 }, yAxis: axis(times), series: [line("width", BLUE, times)] }, [over.width]);
  }

  function byHorizon(place, figures, isRelative) {
    const along = { ...figures, label: "horizon" };
    const marks = figures.x.length <= 50 ? dots(BLUE) : {};
    coverage(place, along, "coverage", {}, marks);
    if (figures.width.some((width) => width !== null)) {
      const show = isRelative ? times : exact;
      const y = { range: (_, __, max) => [0, 1.1 * max || 1] };
      plot(place, along, 170, { y, yAxis: axis(show), series: [line("median width", BLUE, show, marks)] }, [figures.width]);
    }
    fit(); // The first had the whole row while it was alone.
  }

  // Fills each level between its bounds, which are infinite on an open side.
  const shade = (points, levels) => (u) => {
    const { ctx, bbox: { left, top, width, height } } = u;
    const at = (value) => Math.min(Math.max(u.valToPos(value, "y", true), top - 9 * height), top + 10 * height);
    ctx.save();
    ctx.beginPath();
    ctx.rect(left, top, width, height);
    ctx.clip();
    ctx.fillStyle = BAND;
    for (const k of levels) {
      const runs = [[]];
      for (const point of points) {
        if (point.bounds[k]) runs.at(-1).push([u.valToPos(point.x, "x", true), ...point.bounds[k].map(at)]);
        else if (runs.at(-1).length) runs.push([]);
      }
      for (let run of runs) {
        if (run.length === 1) run = [-8, 8].map((aside) => [run[0][0] + aside, ...run[0].slice(1)]);
        ctx.beginPath();
        for (const [x, lower] of run) ctx.lineTo(x, lower);
        for (const [x, , upper] of run.reverse()) ctx.lineTo(x, upper);
        ctx.fill();
      }
    }
    ctx.restore();
  };

  // Holds the outcomes, the forecasts and the usual bounds. A first guess would flatten them all,
  // so only a fan, which is there to show its bounds, holds every one.
  function rangeOf(points, isFan) {
    const sorted = (values) => Float64Array.from(values.filter(Number.isFinite)).sort();
    const values = sorted(points.flatMap((point) => [point.y, point.y_pred]));
    const edges = (point) => [...point.bounds.flat(), ...point.quantiles];
    const reaches = sorted(points.flatMap((point) => edges(point).map((edge) => Math.abs((edge ?? NaN) - point.y_pred))));
    const room = isFan ? Infinity : Math.max((values.at(-1) - values[0]) / 2, 3 * (reaches[reaches.length >> 1] ?? 0));
    const all = sorted([...values, ...points.flatMap(edges)]);
    const [low, high] = [Math.max(all[0], values[0] - room), Math.min(all.at(-1), values.at(-1) + room)];
    const margin = 0.06 * (high - low) || 0.1 * Math.abs(high) || 1;
    return values.length ? [low - margin, high + margin] : [0, 1];
  }

  // Outcomes, forecasts, levels and quantiles. `about` has the alphas and the probabilities.
  function band(place, points, about, height, { isFan, ...options }) {
    const levels = [...about.alphas.keys()].filter((k) => points.some((point) => point.bounds[k]));
    const quantiles = [...about.probabilities.keys()].filter((k) => points.some((point) => point.quantiles[k] != null));
    const bound = (value) => (Number.isFinite(value) ? exact(value) : value < 0 ? "-∞" : "∞");
    const few = points.filter((point) => point.y_pred !== null).length < 3;
    const column = (read) => points.map((point) => read(point) ?? null);
    const drawn = [
      [line("outcome", INK, exact, points.length < 3 && dots(INK)), column((point) => point.y)],
      [line("forecast", BLUE, exact, { dash: [4, 3], width: 1.5, ...(few && dots(BLUE)) }), column((point) => point.y_pred)],
      ...levels.sort((a, b) => about.alphas[a] - about.alphas[b]).map((k, depth) => [{
        ...line(`${level(about.alphas[k])} interval`, "#0000", exact, { paths: () => null }),
        fill: `rgb(91 147 214 / ${1 - 0.7 ** (depth + 1)})`,
        value: (_, __, ___, i) => points[i]?.bounds[k]?.map(bound).join(" to ") ?? "–",
      }, column(() => null)]),
      ...quantiles.map((k) => [
        line(`quantile ${about.probabilities[k]}`, PURPLE, exact, { width: 0.8, ...(few && dots(PURPLE)) }),
        column((point) => point.quantiles[k]),
      ]),
      [line("missed", ORANGE, exact, { paths: () => null, ...dots(ORANGE) }), column((point) => (point.missed ? point.y : null))],
    ];
    const visible = ({ series: [{ idxs = [] }] }) => points.slice(idxs[0], idxs[1] + 1 || undefined);
    plot(place, { x: column((point) => point.x), dated: about.dated }, height, {
      ...options,
      y: { range: (u) => rangeOf(visible(u), isFan) },
      yAxis: axis(exact),
      draw: [shade(points, levels), ...options.draw],
      series: drawn.map(([style]) => style),
    }, drawn.map(([, values]) => values));
  }

  const alarmLines = ({ alarms }) => uprights(alarms.filter(([x, , , state]) => x !== null && state === "raised").map(([x]) => x), RED);

  function incident(place, points, about) {
    band(place, points, about, 150, { draw: [alarmLines(about)], legend: { show: false }, cursor: { show: false } });
  }

  // The forecasts of one origin, after the outcomes that led up to them.
  function fan(place, before, ahead, about) {
    const past = before.map(({ x, y }) => ({ x, y, y_pred: null, bounds: [], quantiles: [] }));
    band(place, [...past, ...ahead], about, 300, { isFan: true, draw: [uprights(past.slice(-1).map(({ x }) => x), "#b9c1cc")] });
  }

  function history(place, points, about) {
    const shared = { draw: [alarmLines(about)], cursor: { sync: { key: "series" } } };
    band(place, points, about, 300, shared);
    const first = WINDOW / 5;
    if (points.filter((point) => point.y !== null).length <= first) return;
    const sums = [{ hits: 0, targets: 0 }];
    const along = { x: [], coverage: [], target: [], dated: about.dated };
    points.forEach(({ x, y, missed, bounds }, i) => {
      const { hits, targets } = sums.at(-1);
      sums.push({ hits: hits + !missed, targets: targets + 1 - about.alphas[bounds.findIndex(Boolean)] });
      const mean = (name) => (sums[i + 1][name] - sums[Math.max(i + 1 - WINDOW, 0)][name]) / Math.min(i + 1, WINDOW);
      along.x.push(x);
      along.coverage.push(i < first || y === null ? null : mean("hits"));
      along.target.push(mean("targets"));
    });
    coverage(place, along, `coverage of the last ${WINDOW}`, shared);
  }

  return { byHorizon, clear, fan, history, incident, timeline, level, percent, size };
})();

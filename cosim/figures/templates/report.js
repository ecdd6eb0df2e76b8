"use strict";
const run = JSON.parse(document.getElementById("run").textContent);
const [BLUE, RED, GREEN, , ORANGE] = run.colours.palette;
const MOST_AT_ONCE = 100; // curves; a plot with more is drawn when it comes into view
const DASHES = ["solid", "dash", "dot", "dashdot"];
// On a phone the legend goes below, and a finger on a plot scrolls the page.
const NARROW = matchMedia("(max-width: 640px)").matches;
// Plotly's own autoscale is left out, since it knows no least span.
const PLOT_OPTIONS = {
  responsive: true, displayModeBar: NARROW ? false : "hover", displaylogo: false, showTips: false, doubleClick: "reset",
  modeBarButtons: [[{ name: "save", title: "Save as SVG", icon: Plotly.Icons.camera, click: savePicture }], ["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]],
};

// Unpacking: the inverse of packing.py.

function unpack(series) {
  const columns = Object.entries({ time: run.time, ...series });
  return Object.fromEntries(columns.map(([name, packed]) => [name, floats(packed)]));
}

/** For each cell of the bad-data grid, 1 if any of the packed rows is set there. */
function cells(rows) {
  const set = new Array(run.sections.flags.edges.length - 1).fill(0);
  for (const row of rows.filter(Boolean).map(bytes)) {
    set.forEach((_, cell) => (set[cell] |= (row[cell >> 3] >> (7 - (cell & 7))) & 1));
  }
  return set;
}

// Pieces that the plots share.

const unique = (items) => [...new Set(items)];
const yAxis = (title, more) => ({ title: { text: plain(title), standoff: NARROW ? 6 : 14 }, automargin: true, zeroline: false, exponentformat: "e", ...more });

/** Add a menu of [value, text] options. */
function selector(controls, title, options, onChange) {
  const label = controls.appendChild(document.createElement("label"));
  const select = document.createElement("select");
  label.append(title, select);
  select.name = title.toLowerCase();
  select.onchange = onChange;
  offer(select, options);
  return select;
}

/** Replace a menu's options, keeping the choice if it is still among them. */
function offer(select, options) {
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, text]) => new Option(text ?? value, value, false, value === chosen)));
}

function curve(name, x, y, line, more) {
  // A sample between two gaps has no line to show it.
  const alone = y.map((value, i) => Number.isFinite(value) && !Number.isFinite(y[i - 1]) && !Number.isFinite(y[i + 1]));
  const dots = alone.includes(true) ? { mode: "lines+markers", marker: { color: line.color, size: alone.map((is) => (is ? 5 : 0)), line: { width: 0 } } } : {};
  return { name: plain(name), x, y, mode: "lines", line: { width: 1.4, ...line }, yhoverformat: ".6~g", ...dots, ...more };
}

/** The 95% band about `centre`: one closed outline for each unbroken stretch. */
function band(time, centre, std, more) {
  const stretches = [[]];
  time.forEach((_, i) => (Number.isFinite(centre[i] + std[i]) ? stretches.at(-1).push(i) : stretches.push([])));
  const outline = stretches.filter((stretch) => stretch.length).flatMap((stretch) => {
    const side = (sign) => stretch.map((i) => [time[i], centre[i] + sign * run.band * std[i]]);
    return [...side(1), ...side(-1).reverse(), [null, null]];
  });
  return {
    name: "95% band", legendgroup: "band", x: outline.map(([x]) => x), y: outline.map(([, y]) => y),
    mode: "lines", line: { width: 0 }, fill: "toself", hoverinfo: "skip", ...more,
  };
}

/** A range that fits the curves and the band's usual width, whose first frames would flatten the rest. As in curves.py, it has a least span. */
function fitted(values, std = [], least = run.leastSpan.value) {
  const known = values.filter(Number.isFinite);
  if (!known.length) return {};
  const low = known.reduce((a, b) => Math.min(a, b));
  const high = known.reduce((a, b) => Math.max(a, b));
  const widths = std.filter(Number.isFinite).sort((a, b) => a - b);
  const margin = 0.05 * (high - low) + run.band * (widths[widths.length >> 1] ?? 0);
  const room = Math.max(margin, (least * Math.max(-low, high, 1) - (high - low)) / 2);
  return { range: [low - room, high + room] };
}

/** A line for each [name, series]; the first 28 all differ. */
function lineEach(curves, style) {
  const colours = run.colours.palette;
  return curves.map(([name, series], index) => {
    const { time, value } = unpack(series);
    const dash = DASHES[Math.floor(index / colours.length) % DASHES.length];
    return curve(name, time, value, { color: colours[index % colours.length], dash, ...style });
  });
}

/** The picture leaves the page, so it takes along its heading, what the menus say, the run's name and the events. */
function savePicture(plot) {
  const section = plot.closest("section");
  const choices = [...section.querySelectorAll("select")].map((menu) => `${menu.previousSibling.data}: ${menu.selectedOptions[0].text}`);
  const readout = section.querySelector("output")?.textContent;
  const events = readout ? [] : run.events.slice(0, 6).map(({ start, label }, i) => `Event ${i + 1}, at ${Number(start.toFixed(4))} s: ${label}`);
  const heading = section.querySelector("h2").textContent;
  const words = [[run.subject, ...choices].join(" · "), readout, ...events].filter(Boolean);
  const room = 30 + 18 * words.length;
  const title = { text: [`<b>${plain(heading)}</b>`, ...words.map(plain)].join("<br>"), font: { size: 13 }, x: 0, y: 1, yanchor: "top", pad: { l: 12, t: 22 } };
  const layout = { ...plot.layout, title, margin: { ...plot.layout.margin, t: plot.layout.margin.t + room } };
  const filename = [run.subject, section.id, ...choices.map((choice) => choice.split(": ")[1])].join(" ").match(/[\p{L}\p{N}]+/gu).join("-");
  Plotly.downloadImage({ data: plot.data, layout }, { format: "svg", filename, width: plot.clientWidth, height: plot.clientHeight + room });
}

const shade = (x0, x1, fillcolor) => ({ type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor, line: { width: 0 }, layer: "below" });
const level = (y, dash) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: run.colours.event, width: 1, dash }, layer: "below" });

function draw(plot, traces, { shapes = [], xaxis = {}, ...layout }) {
  const [first, last] = run.span;
  const line = { color: run.colours.event, width: 1, dash: "dot" };
  const eventShapes = run.events.flatMap(({ start, end }) => [
    { type: "line", x0: start, x1: start, yref: "paper", y0: 0, y1: 1, line },
    ...(end > start ? [shade(start, end, run.colours.event + "26")] : []),
  ]);
  const annotations = run.events.map(({ start, label }, index) => ({
    x: start, y: 1, yref: "paper", yanchor: "bottom", yshift: 13 * (index % 2), showarrow: false,
    text: String(index + 1), hovertext: plain(label), font: { size: 11, color: run.colours.event },
  }));
  const entries = traces.filter((trace) => trace.name && trace.showlegend !== false).length;
  const columns = traces.some((trace) => trace.showlegend !== false && trace.name?.length > 20) ? 1 : 2;
  const below = NARROW && entries <= 16 ? 30 + 20 * Math.ceil(entries / columns) : 0;
  const narrow = {
    margin: { l: 46, r: 6, t: 36, b: 48 + below }, height: layout.height + below, dragmode: false, showlegend: below > 0,
    legend: { orientation: "h", yref: "container", y: 0, yanchor: "bottom", tracegroupgap: 0, ...layout.legend },
  };
  plot.style.height = `${layout.height + below}px`;
  // Only a new plot forgets the ranges that a double-click goes back to. The zoom in time is then put back.
  const zoom = plot.layout?.xaxis.range;
  Plotly.newPlot(plot, traces, {
    margin: { l: 80, r: 170, t: 36, b: 48 },
    font: { family: "system-ui, sans-serif", size: 13 },
    hoverlabel: { namelength: -1 },
    showlegend: true,
    xaxis: {
      title: { text: "Time (s)" }, range: last > first ? [first, last] : [first - 1, first + 1],
      zeroline: false, hoverformat: ".4~f", exponentformat: "none", ...xaxis,
    },
    shapes: [...shapes, ...eventShapes],
    annotations,
    ...layout,
    ...(NARROW ? narrow : {}),
  }, PLOT_OPTIONS);
  if (zoom) Plotly.relayout(plot, { "xaxis.range": zoom });
}

/** Shading where a place's channels were corrupted, and a strip of ticks where they were flagged. */
function badData(place, estimators) {
  const flags = run.sections.flags;
  if (!flags) return { shapes: [], traces: [] };
  const bus = place.replace(/^gen(\d+).*/, "bus$1");
  const channels = flags.channels.filter((name) => name.split(".").some((part) => part === place || part === bus));
  const corrupted = cells(channels.map((name) => flags.corrupted[name]));
  const shapes = [];
  corrupted.forEach((set, cell) => {
    if (set && !corrupted[cell - 1]) shapes.push(shade(flags.edges[cell], null, ORANGE + "33"));
    if (set) shapes.at(-1).x1 = flags.edges[cell + 1];
  });
  const traces = shapes.length ? [{ name: "Corrupted", x: [null], y: [null], mode: "markers", marker: { symbol: "square", size: 14, color: ORANGE + "55" } }] : [];
  estimators.forEach(({ index, name, colour }, row) => {
    const rows = channels.map((channel) => [channel, cells([flags.flagged[index]?.[channel]])]);
    const ticks = corrupted.map((_, cell) => [flags.edges[cell], rows.filter(([, set]) => set[cell]).map(([channel]) => plain(channel))]).filter(([, names]) => names.length);
    if (!ticks.length) return;
    traces.push({
      name: estimators.length > 1 ? `Flagged by ${plain(name)}` : "Flagged", x: ticks.map(([time]) => time), y: ticks.map(() => -row), yaxis: "y3",
      text: ticks.map(([, names]) => names.join(", ")), hoverinfo: "text+name", mode: "markers",
      marker: { symbol: "line-ns-open", size: 9, color: estimators.length > 1 ? colour : RED },
    });
  });
  return { shapes, traces };
}

// One drawer for each kind of section in sections.py.

const drawers = {
  family({ axis, curves }, plot) {
    const traces = lineEach(curves);
    draw(plot, traces, { height: 440, yaxis: yAxis(axis, fitted(traces.flatMap(({ y }) => y))), hovermode: "closest" });
  },

  frequency({ nominal, curves, machines, extremes, slope }, plot) {
    const color = run.colours.truth;
    const { time, low, high } = machines ? unpack(machines) : {};
    const [middle, half] = [low?.map((value, i) => (value + high[i]) / 2), low?.map((value, i) => (high[i] - value) / 2 / run.band)];
    const traces = [
      machines && band(time, middle, half, { name: "Slowest to fastest machine", fillcolor: "#ddd" }),
      ...lineEach(curves, { width: 2 }),
      ...extremes.map(({ time, value, label }) => (
        { name: plain(label), x: [time], y: [value], mode: "markers", cliponaxis: false, marker: { color, size: 10, symbol: value < nominal ? "triangle-down" : "triangle-up" } }
      )),
      slope && { name: plain(slope.label), x: slope.times, y: slope.values, mode: "lines+markers", line: { color, width: 1.4, dash: "dash" }, marker: { size: 5 } },
    ].filter(Boolean);
    draw(plot, traces, {
      height: 440, hovermode: "closest", shapes: [level(nominal, "solid")],
      yaxis: yAxis("Frequency (Hz)", fitted([nominal, ...traces.flatMap(({ y }) => y)])),
    });
  },

  misfit({ estimators, first, limit }, plot, controls) {
    const estimator = selector(controls, "Estimator", estimators.map(([name], i) => [String(i), name]), update);
    estimator.value = String(first);
    update();

    function update() {
      const traces = lineEach(estimators[estimator.value][1]);
      const range = fitted([0.1, 10, ...traces.flatMap(({ y }) => y)].map(Math.log10));
      draw(plot, traces, { height: 400, hovermode: "closest", shapes: [level(limit, "dash")], yaxis: yAxis("Misfit", { type: "log", exponentformat: "none", dtick: Math.ceil(range.range[1] / 8), ...range }) });
    }
  },

  comparison({ noun, estimators, views, truths, first }, plot, controls) {
    const options = (among, key) => unique(among.map((view) => view[key])).map((value) => [value]);
    const each = options(views, "estimator").map(([i]) => [String(i), estimators[i]]);
    const estimator = selector(controls, "Estimator", each.length > 1 ? [["all", "All"], ...each] : each, update);
    const place = selector(controls, noun, [[first]], update);
    const state = selector(controls, "State", [], update);
    update();

    function update() {
      const theirs = views.filter((view) => ["all", String(view.estimator)].includes(estimator.value));
      offer(place, options(theirs, "place"));
      const here = theirs.filter((view) => view.place === place.value);
      offer(state, options(here, "axis"));
      const shown = here.filter(({ axis }) => axis === state.value).map(({ estimator: index, series }) => (
        { index, name: estimators[index], colour: run.colours.palette[index % 6], dash: DASHES[Math.floor(index / 6) % DASHES.length], ...unpack(series) }
      ));
      const packedTruth = truths[`${place.value} ${state.value}`];
      const truth = packedTruth && unpack(packedTruth);
      const marks = badData(place.value, shown);
      // Several bands would hide each other.
      const std = shown.length === 1 ? shown[0].std : undefined;
      const errors = shown.flatMap(({ error }) => error ?? []);
      const traces = shown.flatMap(({ index, name, colour, dash, time, value, error }) => {
        const [line, more, fillcolor] = [{ color: colour, dash }, { legendgroup: `estimate${index}` }, colour + "38"];
        return [
          std && band(time, value, std, { fillcolor }),
          curve(shown.length > 1 ? name : "Estimate", time, value, line, more),
          error && std && band(time, error.map((e) => 0 * e), std, { fillcolor, yaxis: "y2", showlegend: false }),
          error && curve(shown.length > 1 ? `Error of ${name}` : "Error", time, error, { ...line, width: 1 }, { ...more, yaxis: "y2", showlegend: false }),
        ];
      });
      traces.push(truth && curve("Truth", truth.time, truth.value, { color: run.colours.truth, width: 1 }), ...marks.traces);
      draw(plot, traces.filter(Boolean), {
        height: errors.length ? 540 : 400,
        hovermode: "x unified",
        shapes: marks.shapes,
        xaxis: { anchor: errors.length ? "y2" : "y" },
        yaxis: yAxis(state.value, { domain: [errors.length ? 0.42 : 0, 0.96], ...fitted(shown.flatMap(({ value }) => value).concat(truth?.value ?? []), std) }),
        yaxis2: yAxis(state.value.replace(/^[^(]*/, "Error "), { domain: [0, 0.36], zeroline: true, ...fitted(errors.flatMap((e) => [e, -e]), std, run.leastSpan.error) }),
        yaxis3: { domain: [0.96, 1], visible: false, fixedrange: true },
      });
    }
  },

  flags({ edges, channels, estimators, labelled, corrupted, flagged }, plot, controls) {
    const estimator = flagged.length ? selector(controls, "Estimator", estimators.map((name, i) => [String(i), name]), update) : null;
    update();

    function update() {
      const its = flagged[estimator?.value] ?? {};
      const rows = channels.filter((name) => corrupted[name] || its[name]);
      const kinds = [["Corrupted only", ORANGE], [labelled ? "Flagged only" : "Flagged", BLUE], ["Corrupted and flagged", GREEN]];
      const z = rows.map((name) => {
        const raised = cells([its[name]]);
        return cells([corrupted[name]]).map((bad, cell) => bad + 2 * raised[cell] || null);
      });
      const map = {
        type: "heatmap", x: edges, y: rows.map(plain), z, zmin: 1, zmax: 3, ygap: rows.length > 60 ? 0 : 2, showscale: false, hoverongaps: false,
        colorscale: kinds.map(([, colour], i) => [i / 2, colour]), hovertemplate: "%{y} at %{x} s<extra></extra>",
      };
      const keys = kinds.filter((_, i) => z.some((row) => row.includes(i + 1))).map(([name, color]) => (
        { name, x: [null], y: [null], mode: "markers", marker: { symbol: "square", size: 14, color } }
      ));
      draw(plot, [map, ...keys], {
        height: Math.min(900, 150 + 18 * rows.length),
        yaxis: { type: "category", autorange: "reversed", automargin: true, showgrid: false },
        legend: { itemclick: false, itemdoubleclick: false },
      });
    }
  },
};

function drawSections() {
  for (const [key, content] of Object.entries(run.sections)) {
    const section = document.getElementById(key);
    const plot = section.querySelector(".plot");
    const start = () => plot.data || drawers[content.kind](content, plot, section.querySelector(".controls"));
    if (!(content.curves?.length > MOST_AT_ONCE)) {
      start();
      continue;
    }
    plot.style.height = "440px";
    new IntersectionObserver((seen) => seen.some((entry) => entry.isIntersecting) && start()).observe(plot);
    addEventListener("beforeprint", start);
  }
}

// The one-line diagram, with the report's symbols, from the content that figures/diagram.py makes.
// Lengths are in bus spacings. Whatever can be clicked has its place, like "bus 16", as its customdata.

const MARGIN = { l: 0, r: 0, t: 4, b: 100, autoexpand: false };
const HANDLE_GAP = 8; // pixels between the unseen points by which a line is clicked

const between = (from, to, share) => from.map((own, axis) => own + share * (to[axis] - own));

explore.diagram = (picture, time, look) => {
  if (!picture) throw dash_clientside.PreventUpdate;
  const content = picture.diagram;
  const { buses, points, branches, generators, homes, dials, pmus, stops, times } = content;
  const [blue, red, green] = look.palette;
  const stop = Math.max(0, stops.findLastIndex((instant) => instant <= time + 1e-9));
  const [frame, now] = [content.frameOfStop[stop], condition(content, stop)];
  const voltage = floats(content.voltage).slice(frame * buses.length, (frame + 1) * buses.length);
  const angle = floats(content.angle).slice(frame * generators.length, (frame + 1) * generators.length);

  const ranges = [0, 1].map((axis) => {
    const values = [...points, ...dials].map((point) => point[axis]);
    return [Math.min(...values) - 0.4, Math.max(...values) + 0.4];
  });
  const box = document.getElementById("diagram");
  const pixels = Math.min(...[box.clientWidth, box.clientHeight - MARGIN.t - MARGIN.b].map((room, axis) => room / (ranges[axis][1] - ranges[axis][0])));
  const size = Math.max(5, Math.min(28, 0.5 * pixels));
  const paths = branchPaths(content, Math.max(0.1, 9 / pixels));

  const where = (items, test) => [...items.keys()].filter(test);
  const xy = (places) => ({ x: places.map(([x]) => x), y: places.map(([, y]) => y) });
  const lines = (name, pieces, line) => ({ name, ...xy(pieces.flatMap((piece) => [...piece, [null, null]])), mode: "lines", line, hoverinfo: "skip", showlegend: Boolean(name) });
  const marks = (name, places, marker, more) => ({ name, ...xy(places), mode: "markers", marker: { opacity: 1, ...marker }, hoverinfo: more?.hovertext ? "text" : "skip", ...more });
  const lineName = ([a, b, circuit]) => `line ${buses[a]}-${buses[b]}${circuit === 1 ? "" : `_${circuit}`}`;
  const handles = paths.flatMap(([from, to], k) => {
    const length = pixels * Math.hypot(to[0] - from[0], to[1] - from[1]);
    const clear = Math.max(0, length - 2 * size); // of the buses at its ends
    const half = Math.floor(clear / HANDLE_GAP / 2);
    return Array.from({ length: 2 * half + 1 }, (_, n) => [between(from, to, 0.5 + ((n - half) * HANDLE_GAP) / (length || 1)), lineName(branches[k])]);
  });
  const faults = (isOn) => [...now.faults].filter(([, count]) => count > 0 === isOn).map(([place]) => place.split(",").map(Number));
  const stars = (name, isOn, marker) => marks(name, faults(isOn).map(([a, b, share]) => between(points[a], points[b], share)), { symbol: "star", size: 1.8 * size, ...marker });
  const open = where(branches, (k) => !now.closed[k]);
  const running = where(generators, (unit) => !now.tripped.has(unit));
  const needle = (unit) => {
    const [[x, y], turn, length] = [dials[unit], (angle[unit] * Math.PI) / 180, (0.5 * size) / pixels];
    return [[x, y], [x - length * Math.sin(turn), y + length * Math.cos(turn)]];
  };
  const colorbar = {
    orientation: "h", y: 0, yanchor: "bottom", yref: "container", thickness: 8, lenmode: "pixels", len: 240, ypad: 10, outlinewidth: 0,
    tickvals: [LOWEST, 0.8, 0.9, 1, HIGHEST], ticktext: [`≤ ${LOWEST}`, "0.8", "0.9", "1.0", `≥ ${HIGHEST} pu`],
  };
  const handleNames = handles.map(([, name]) => name);
  const traces = [
    lines("", [...paths.filter((_, k) => now.closed[k]), ...running.map((unit) => [points[homes[unit]], dials[unit]])], { color: "#777", width: 1.4 }),
    lines("Open line", open.map((k) => paths[k]), { color: red, width: 2.5, dash: "dot" }),
    marks("Line", handles.map(([place]) => place), { size: HANDLE_GAP, opacity: 0, color: "#777" }, { showlegend: false, customdata: handleNames, hovertext: handleNames }),
    stars("Fault", true, { color: "#F0E442", line: { color: "#000", width: 1.5 } }),
    stars("Fault, at another time", false, { color: "#fff", line: { color: "#999", width: 1 } }),
    marks("PMU", pmus.map((bus) => points[bus]), { symbol: "square-open", size: 1.2 * size, color: blue, line: { width: 1.6 } }),
    marks("Generator", running.map((unit) => dials[unit]), { size, color: "#e3f4ee", line: { color: green, width: 1.6 } }, {
      customdata: running.map((unit) => `bus ${buses[homes[unit]]}`),
      hovertext: running.map((unit) => generators[unit] + (Number.isFinite(angle[unit]) ? `: ${angle[unit].toFixed(1)}°` : "")),
    }),
    lines("", running.filter((unit) => Number.isFinite(angle[unit])).map(needle), { color: "#000", width: 2 }),
    marks("Tripped", [...now.tripped].map((unit) => dials[unit]), { symbol: "circle-x-open", size, color: red }),
    marks("Bus", points, { size, line: { color: "#444", width: 1 }, color: voltage, colorscale: VOLTAGE_COLOURS, cmin: LOWEST, cmax: HIGHEST, colorbar }, {
      mode: content.labelled && size >= 12 ? "markers+text" : "markers", showlegend: false, text: buses.map(String),
      textfont: { size: Math.min(13, 0.58 * size), color: voltage.map((value) => (value < 0.8 || value > 1.075 ? "#fff" : "#000")) },
      customdata: buses.map((bus) => `bus ${bus}`), hovertext: buses.map((bus, k) => `bus ${bus}: ${voltage[k].toFixed(3)} pu`),
    }),
  ];
  const axis = (include, more) => ({ visible: false, autorange: true, autorangeoptions: { include }, ...more });
  const layout = {
    meta: picture.number, uirevision: picture.case, margin: MARGIN, font: FONT, hovermode: "closest", dragmode: dragMode(),
    xaxis: axis(ranges[0]), yaxis: axis(ranges[1], { scaleanchor: "x" }),
    showlegend: true, legend: { orientation: "h", x: 0.5, xanchor: "center", y: 0, yanchor: "top", itemsizing: "constant", itemclick: false, itemdoubleclick: false },
  };
  const moment = [
    `At ${seconds(stops[stop])}${times[frame] > stops[stop] ? ` (values from the next frame, ${seconds(times[frame])})` : ""}`,
    ...faults(true).map(([a, b]) => (a === b ? `fault at bus ${buses[a]}` : `fault on line ${buses[a]}-${buses[b]}`)),
    ...open.map((k) => `${lineName(branches[k])} open`),
    ...[...now.tripped].map((unit) => `${generators[unit]} tripped`),
  ];
  return [{ data: traces.filter(({ x }) => x.length), layout }, moment.join(" · ")];
};

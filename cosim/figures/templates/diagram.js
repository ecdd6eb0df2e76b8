// The one-line diagram, from the content that diagram.py makes. Lengths are in bus spacings.

drawers.diagram = (content, plot, controls) => {
  const { buses, points, branches, generators, homes, dials, pmus, stops, times, flagged } = content;
  const [voltages, angles, paths] = [floats(content.voltage), floats(content.angle), branchPaths(content, 0.1)];
  const flags = flagged.map((rows) => rows.map(([name, bus, bits]) => ({ name, bus, bits: bytes(bits) })));
  const ranges = [0, 1].map((axis) => {
    const values = [...points, ...dials].map((point) => point[axis]);
    return [Math.min(...values) - 0.5, Math.max(...values) + 0.5];
  });
  const [wide, high] = ranges.map(([low, top]) => top - low);
  const pixels = Math.min(90, Math.max(plot.clientWidth - 110, 200) / wide, 640 / high); // to a bus spacing
  const size = Math.max(5, Math.min(30, 0.42 * pixels));
  const height = Math.max(280, Math.round(pixels * high) + 60);
  const spare = ((height - 60) / pixels - high) / 2; // or a flat network would be enlarged past `pixels`
  ranges[1] = [ranges[1][0] - spare, ranges[1][1] + spare];
  plot.style.height = `${height}px`;

  const label = controls.appendChild(document.createElement("label"));
  const slider = Object.assign(document.createElement("input"), { type: "range", name: "time", max: stops.length - 1, value: 0, oninput: update });
  label.append("Time", slider);
  const estimator = flags.length ? selector(controls, "Flags of", content.estimators.map((name, i) => [String(i), name]), update) : null;
  if (estimator) estimator.value = String(Math.max(0, flags.findIndex((rows) => rows.length)));
  const readout = controls.appendChild(document.createElement("output"));
  update();

  function update() {
    const stop = Number(slider.value);
    const frame = content.frameOfStop[stop];
    const now = condition(content, stop);
    const voltage = voltages.slice(frame * buses.length, (frame + 1) * buses.length);
    const angle = angles.slice(frame * generators.length, (frame + 1) * generators.length);
    const raised = (flags[estimator?.value] ?? []).filter(({ bits }) => (bits[frame >> 3] >> (7 - (frame & 7))) & 1);
    const where = (items, test) => [...items.keys()].filter(test);
    const faulted = [...now.faults].filter(([, count]) => count > 0).map(([place]) => place.split(",").map(Number));
    const open = where(branches, (k) => !now.closed[k]);
    const running = where(generators, (unit) => !now.tripped.has(unit));

    const xy = (places) => ({ x: places.map(([x]) => x), y: places.map(([, y]) => y) });
    const lines = (name, pieces, line) => ({ name, ...xy(pieces.flatMap((piece) => [...piece, [null, null]])), mode: "lines", line, hoverinfo: "skip", showlegend: Boolean(name) });
    const marks = (name, places, marker, more) => ({ name, ...xy(places), mode: "markers", marker: { opacity: 1, ...marker }, hoverinfo: more?.hovertext ? "text" : "skip", ...more });
    const at = (indices) => indices.map((bus) => points[bus]);
    const describe = (bus) => [
      `bus ${buses[bus]}: ${Number.isFinite(voltage[bus]) ? `${voltage[bus].toFixed(3)} pu` : "voltage unknown"}`,
      ...raised.filter((flag) => flag.bus === bus).map(({ name }) => `${plain(name)} flagged`),
    ].join("<br>");
    const busMarks = (indices, marker) => marks("Bus", at(indices), { size, line: { color: "#444", width: 1 }, ...marker }, {
      mode: content.labelled && size >= 14 ? "markers+text" : "markers", showlegend: false, text: indices.map((bus) => String(buses[bus])), hovertext: indices.map(describe),
      textfont: { size: Math.min(13, 0.52 * size), color: indices.map((bus) => (voltage[bus] < 0.8 || voltage[bus] > 1.075 ? "#fff" : "#000")) },
    });
    const known = where(buses, (bus) => Number.isFinite(voltage[bus]));
    const turning = running.filter((unit) => Number.isFinite(angle[unit]));
    const needle = (unit) => {
      const [[x, y], turn, length] = [dials[unit], (angle[unit] * Math.PI) / 180, (0.5 * size) / pixels];
      return [[x, y], [x - length * Math.sin(turn), y + length * Math.cos(turn)]];
    };
    const traces = [
      lines("", [...paths.filter((_, k) => now.closed[k]), ...running.map((unit) => [points[homes[unit]], dials[unit]])], { color: "#777", width: 1.4 }),
      lines("Open line", open.map((k) => paths[k]), { color: RED, width: 2.5, dash: "dot" }),
      marks("Fault", faulted.map(([a, b, share]) => points[a].map((own, axis) => own + share * (points[b][axis] - own))), { symbol: "star", size: 1.8 * size, color: "#F0E442", line: { color: "#000", width: 1.5 } }),
      marks("PMU", at(pmus), { symbol: "square-open", size: 1.2 * size, color: BLUE, line: { width: 1.6 } }),
      marks("Flagged channel", at(unique(raised.map(({ bus }) => bus))), { symbol: "diamond-open", size: 1.4 * size, color: "#CC79A7", line: { width: 3 } }),
      busMarks(where(buses, (bus) => !Number.isFinite(voltage[bus])), { color: "#bbb" }),
      busMarks(known, {
        color: known.map((bus) => voltage[bus]), colorscale: VOLTAGE_COLOURS, cmin: LOWEST, cmax: HIGHEST,
        colorbar: { title: { text: "Voltage (pu)", side: "right" }, thickness: 14, lenmode: "pixels", len: 220, tickvals: [LOWEST, 0.8, 0.9, 1, HIGHEST], ticktext: [`≤ ${LOWEST}`, "0.8", "0.9", "1.0", `≥ ${HIGHEST}`] },
      }),
      marks("Generator", running.map((unit) => dials[unit]), { size, color: "#e3f4ee", line: { color: GREEN, width: 1.6 } }, {
        hovertext: running.map((unit) => `${plain(generators[unit])}: ${Number.isFinite(angle[unit]) ? `${angle[unit].toFixed(1)}°` : "angle unknown"}`),
      }),
      lines("Rotor angle", turning.map(needle), { color: "#000", width: 2 }),
      marks("Tripped", [...now.tripped].map((unit) => dials[unit]), { symbol: "circle-x-open", size, color: RED }),
    ];
    Plotly.react(plot, traces.filter(({ x }) => x.length), {
      height, margin: { l: 10, r: 100, t: 24, b: NARROW ? 84 : 36, autoexpand: false }, uirevision: "keep the zoom", hovermode: "closest",
      font: { family: "system-ui, sans-serif", size: 13 },
      xaxis: { visible: false, range: [...ranges[0]] }, yaxis: { visible: false, range: [...ranges[1]], scaleanchor: "x" },
      showlegend: true, legend: { orientation: "h", y: 0, yanchor: "top", itemsizing: "constant", itemclick: false, itemdoubleclick: false },
    }, PLOT_OPTIONS);

    const seconds = (time) => `${Number(time.toFixed(4))} s`;
    const few = (heading, names) => names.length && `${heading} ${names.slice(0, 4).join(", ")}${names.length > 4 ? ` and ${names.length - 4} more` : ""}`;
    readout.textContent = [
      seconds(stops[stop]) + (times[frame] > stops[stop] ? ` (values from the next frame, ${seconds(times[frame])})` : ""),
      few("fault at bus", faulted.filter(([a, b]) => a === b).map(([bus]) => buses[bus])),
      few("fault on line", faulted.filter(([a, b]) => a !== b).map(([a, b]) => `${buses[a]}-${buses[b]}`)),
      few("open:", open.map((k) => branches[k]).map(([a, b, circuit]) => `${buses[a]}-${buses[b]}${circuit === 1 ? "" : ` circuit ${circuit}`}`)),
      few("tripped:", [...now.tripped].map((unit) => generators[unit])),
      few("flagged:", raised.map(({ name }) => name)),
    ].filter(Boolean).join(" · ");
    slider.setAttribute("aria-valuetext", seconds(stops[stop]));
  }
};

// The swing and the estimates, drawn as the report draws them.

const DASHES = ["solid", "dash", "dashdot", "longdash"];
const PINNED = { color: "#000", width: 2.4, dash: "dot" };
// An axis spans at least this much, or rounding would look like a swing.
const LEAST_SPAN = { angles: 1, speeds: 1e-4, voltages: 0.01, delta: 0.01, omega: 1e-4, eq1: 0.01 };
const MOST_IN_LEGEND = 11;
const NARROW = { margin: { l: 56, r: 8, t: 28, b: 104 }, legend: { orientation: "h", yref: "container", y: 0, yanchor: "bottom", font: { size: 11 }, tracegroupgap: 0 } };

const curve = (name, x, y, line, more) => ({ name: plain(name), x, y, mode: "lines", line: { width: 1.4, ...line }, yhoverformat: ".6~g", ...more });

/** An axis that fits these curves, and goes back to that on a double click. */
function fittedAxis(title, curves, least, more) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of curves.flat().filter(Number.isFinite)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  const [middle, half] = low <= high ? [(low + high) / 2, 0.55 * Math.max(high - low, least)] : [0, least];
  return {
    title: { text: plain(title), standoff: 6, font: FONT }, zeroline: false, exponentformat: "e", automargin: true,
    autorange: true, autorangeoptions: { minallowed: middle - half, maxallowed: middle + half }, ...more,
  };
}

/** `view` names what is plotted: a zoom lasts until that changes. */
function timeLayout(picture, look, title, view, more) {
  const shapes = picture.events.flatMap(({ start, end }) => {
    const upright = { yref: "paper", y0: 0, y1: 1, x0: start, layer: "below" };
    const line = { ...upright, type: "line", x1: start, line: { color: look.event, width: 1, dash: "dot" } };
    return end > start ? [line, { ...upright, type: "rect", x1: end, fillcolor: `${look.event}26`, line: { width: 0 } }] : [line];
  });
  return {
    title: { text: plain(title), font: { size: 13 }, x: 0, y: 1, xref: "paper", yanchor: "top", pad: { t: 8 } },
    meta: picture.number, uirevision: `${picture.case} ${view}`, font: FONT, dragmode: dragMode(), shapes,
    margin: { l: 70, r: 112, t: 28, b: 40 }, hoverlabel: { namelength: -1 }, showlegend: true, legend: { font: { size: 11 }, tracegroupgap: 0 },
    xaxis: {
      title: { text: "Time (s)", standoff: 6, font: FONT }, zeroline: false, hoverformat: ".4~f", anchor: more.yaxis2 ? "y2" : "y",
      autorange: true, autorangeoptions: { minallowed: 0, maxallowed: picture.duration },
    },
    ...(isNarrow() ? NARROW : {}),
    ...more,
  };
}

explore.swing = (picture, pinned, machine, quantity, look) => {
  if (!picture) throw dash_clientside.PreventUpdate;
  const { axis, curves } = picture.families[quantity] ?? { axis: "", curves: [] };
  const chosen = quantity === "voltages" ? machine?.replace(/^gen(\d+).*/, "bus$1") : machine;
  const time = floats(picture.time);
  const traces = curves.map(([name, values], k) => {
    const line = { color: look.palette[k % look.palette.length], dash: DASHES[Math.floor(k / look.palette.length) % DASHES.length] };
    const more = name === chosen ? {} : { showlegend: curves.length <= MOST_IN_LEGEND, opacity: pinned ? 0.4 : 1 };
    return curve(name, time, floats(values), { ...line, width: name === chosen ? 2.8 : 1.1 }, more);
  });
  const kept = pinned?.families[quantity]?.curves.find(([name]) => name === chosen);
  if (kept) traces.push(curve("pinned", floats(pinned.time), floats(kept[1]), PINNED, { legendrank: 1 }));
  const caption = !pinned ? "" : kept ? `Pinned (dotted): ${chosen} in ${pinned.description}` : `The pinned run has no ${chosen}: ${pinned.description}`;
  const yaxis = fittedAxis(axis, traces.map(({ y }) => y), LEAST_SPAN[quantity]);
  const title = { angles: "Rotor angles", speeds: "Rotor speeds", voltages: "Bus voltages" }[quantity];
  return [{ data: traces, layout: timeLayout(picture, look, title, quantity, { yaxis }) }, caption];
};

/** The 95% band about zero: one closed outline for each unbroken stretch. */
function errorBand(time, widths, fillcolor) {
  const stretches = [[]];
  widths.forEach((width, k) => (Number.isFinite(width) ? stretches.at(-1).push(k) : stretches.push([])));
  const outline = stretches.filter((stretch) => stretch.length).flatMap((stretch) => {
    const side = (sign) => stretch.map((k) => [time[k], sign * widths[k]]);
    return [...side(1), ...side(-1).reverse(), [null, null]];
  });
  return { name: "95% band", x: outline.map(([x]) => x), y: outline.map(([, y]) => y), yaxis: "y2", mode: "lines", line: { width: 0 }, fill: "toself", fillcolor, hoverinfo: "skip" };
}

explore.estimates = (picture, pinned, machine, state, look) => {
  if (!picture) throw dash_clientside.PreventUpdate;
  const { truth, views } = picture.estimates[machine]?.[state] ?? { truth: [0, ""], views: [] };
  const [time, axis] = [floats(picture.time), picture.axes[state]];
  const unit = axis.match(/\(([^()]*)\)$/)[1];
  const score = (name, errors) => {
    const known = errors.filter(Number.isFinite);
    const rms = Math.sqrt(known.reduce((sum, error) => sum + error ** 2, 0) / known.length);
    return known.length ? `${name} ${rms.toExponential(1)} ${unit}` : `${name} unknown`;
  };
  const [above, below, bands, usualBand, scores] = [[curve("truth", time, floats(truth), { color: "#000" })], [], [], [], []];
  for (const view of views) {
    const [name, color, error] = [picture.estimators[view.index], look.palette[view.index % look.palette.length], floats(view.error)];
    const legendgroup = `estimator ${view.index}`;
    above.push(curve(name, time, floats(view.estimate), { color }, { legendgroup }));
    below.push(curve(name, time, error, { color, width: 1.1 }, { legendgroup, yaxis: "y2", showlegend: false }));
    scores.push(score(name, error));
    if (views.length > 1) continue;
    const widths = floats(view.std).map((std) => look.band * std);
    const sorted = widths.filter(Number.isFinite).sort((a, b) => a - b);
    bands.push(errorBand(time, widths, `${color}33`));
    usualBand.push(sorted[sorted.length >> 1], -sorted[sorted.length >> 1]); // its first frames would flatten the rest
  }
  const kept = pinned?.estimates[machine]?.[state].views[0];
  if (kept) {
    below.unshift(curve("pinned", floats(pinned.time), floats(kept.error), { ...PINNED, width: 1.2 }, { yaxis: "y2" }));
    scores.push(score(`pinned ${pinned.estimators[kept.index]}`, floats(kept.error)));
  }
  const layout = timeLayout(picture, look, machine ? `${machine}: truth and estimate` : "No machine", `${machine} ${state}`, {
    yaxis: fittedAxis(axis, above.map(({ y }) => y), LEAST_SPAN[state], { domain: [0.46, 1] }),
    yaxis2: fittedAxis(`Error (${unit})`, [usualBand, ...below.map(({ y }) => y)], LEAST_SPAN[state] / 100, { domain: [0, 0.38] }),
  });
  const missing = picture.estimators.length ? `${machine ?? "This state"} is not estimated. Put a PMU at its bus, or estimate the whole grid.` : "No estimator is run.";
  return [{ data: [...bands, ...above, ...below], layout }, views.length ? `RMS error over the whole run: ${scores.join(", ")}` : missing];
};

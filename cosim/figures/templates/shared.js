// What the report and the live page of `cosim explore` both draw with.
"use strict";

// The inverse of packing.py.
const bytes = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
const floats = ([offset, text]) => Array.from(new Float32Array(bytes(text).buffer), (value) => value + offset);

/** Plotly reads labels as markup; a user's words must stay words. */
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// The one-line diagram. Lengths are in bus spacings.

const VOLTAGE_COLOURS = [[0, "#8c2d04"], [0.35, "#ec7014"], [0.55, "#fec44f"], [0.75, "#f7f7f7"], [1, "#2166ac"]];
const [LOWEST, HIGHEST] = [0.7, 1.1];

/** Faults, branches and tripped units at one of the diagram's stops. A fault that is not on then counts 0. */
function condition({ branches, switchings }, stop) {
  const now = { faults: new Map(), closed: branches.map((branch) => Boolean(branch[3])), tripped: new Set() };
  for (const change of switchings) {
    const isPast = change.stop <= stop;
    if ("fault" in change) now.faults.set(String(change.fault), (now.faults.get(String(change.fault)) ?? 0) + (isPast ? change.by : 0));
    if (isPast && "branch" in change) now.closed[change.branch] = change.closed;
    if (isPast && "tripped" in change) now.tripped.add(change.tripped);
  }
  return now;
}

/** The two ends of each branch, with parallel ones `gap` apart. */
function branchPaths({ points, branches }, gap) {
  const pair = ([a, b]) => [Math.min(a, b), Math.max(a, b)];
  const groups = {};
  branches.forEach((branch, k) => (groups[pair(branch)] ??= []).push(k));
  return branches.map((branch, k) => {
    const [[x0, y0], [x1, y1]] = pair(branch).map((bus) => points[bus]);
    const group = groups[pair(branch)];
    const shift = (gap * (group.indexOf(k) - (group.length - 1) / 2)) / (Math.hypot(x1 - x0, y1 - y0) || 1);
    const [dx, dy] = [shift * (y0 - y1), shift * (x1 - x0)];
    return [[x0 + dx, y0 + dy], [x1 + dx, y1 + dy]];
  });
}

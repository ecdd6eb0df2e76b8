// What the other scripts share. Dash loads them in the order of their names, and layout.py connects them.

const explore = ((window.dash_clientside ??= {}).explore = {});
const set = (id, properties) => dash_clientside.set_props(id, properties);
const FONT = { family: "system-ui, sans-serif", size: 12 };
// On a phone the legends go below, and a finger on a plot scrolls the page.
const isNarrow = () => matchMedia("(max-width: 640px)").matches;
const dragMode = () => (isNarrow() ? false : "zoom");

/** The inverse of pack_floats in figures/packing.py. */
function floats([offset, text]) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return Array.from(new Float32Array(bytes.buffer), (value) => value + offset);
}

/** Plotly reads labels as markup; a user's words must stay words. */
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const seconds = (time) => `${Number(time.toFixed(4))} s`;

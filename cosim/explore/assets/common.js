// What the other scripts share. Dash loads them after the report's shared.js, in the order of their names, and layout.py connects them.

const explore = ((window.dash_clientside ??= {}).explore = {});
const set = (id, properties) => dash_clientside.set_props(id, properties);
const FONT = { family: "system-ui, sans-serif", size: 12 };
// On a phone the legends go below, and a finger on a plot scrolls the page.
const isNarrow = () => matchMedia("(max-width: 640px)").matches;
const dragMode = () => (isNarrow() ? false : "zoom");

const seconds = (time) => `${Number(time.toFixed(4))} s`;

// A table that is too wide for the page would be cut in the middle of a number, so each row becomes a block of labelled values.
function fitTables() {
  for (const table of document.querySelectorAll(".scroll table")) {
    table.classList.remove("stacked");
    if (table.offsetWidth <= table.parentElement.clientWidth) continue;
    const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
    for (const cell of table.querySelectorAll("td")) cell.dataset.heading = headings[cell.cellIndex];
    table.classList.add("stacked");
  }
}

// Blocks are tall, so a long table shows its first six until it is asked for the rest.
for (const table of document.querySelectorAll(".scroll table")) {
  const rows = table.tBodies[0].rows.length;
  if (rows <= 8) continue;
  table.classList.add("folded");
  table.after(Object.assign(document.createElement("button"), { className: "unfold", textContent: `Show all ${rows} rows`, onclick: () => table.classList.remove("folded") }));
}
fitTables();
addEventListener("resize", fitTables);
matchMedia("print").addEventListener("change", fitTables);

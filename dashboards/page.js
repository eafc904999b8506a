const specs = JSON.parse(document.getElementById("charts").textContent);
const options = {
  renderer: "svg",
  scaleFactor: 3,
  actions: { export: true, source: false, compiled: false, editor: false },
};

for (const element of document.querySelectorAll("[data-chart]")) {
  const name = element.dataset.chart;
  vegaEmbed(element, specs[name], { ...options, downloadFileName: name }).then(({ view }) => {
    const picker = document.querySelector(`select[data-for="${name}"]`);
    picker?.addEventListener("change", () => view.signal("cell", Number(picker.value)).runAsync());
  });
}

// Numbers sort by their exact value, and empty cells go last in either direction.
function compare(first, second, direction) {
  const [a, b] = [first, second].map((cell) => cell.dataset.value ?? cell.textContent);
  if (a === "" || b === "") return (a === "") - (b === "");
  const numeric = first.dataset.value !== undefined;
  return direction * (numeric ? a - b : a.localeCompare(b, undefined, { numeric: true }));
}

for (const header of document.querySelectorAll("th")) {
  header.addEventListener("click", () => {
    const direction = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentElement.children) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    const body = header.closest("table").tBodies[0];
    const column = header.cellIndex;
    body.append(...[...body.rows].sort((a, b) => compare(a.cells[column], b.cells[column], direction)));
  });
}

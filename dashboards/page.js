const specs = JSON.parse(document.getElementById("charts").textContent);
const options = {
  renderer: "svg",
  scaleFactor: 3,
  actions: { export: true, source: false, compiled: false, editor: false },
};

const MENU_WIDTH = 38; // that vega-embed keeps free beside a chart

for (const element of document.querySelectorAll("[data-chart]")) {
  const name = element.dataset.chart;
  const picker = document.querySelector(`select[data-for="${name}"]`);
  let shown, drawnWidth;
  let drawing = Promise.resolve();
  const pick = () => picker && shown?.view.signal("cell", Number(picker.value)).runAsync();

  async function draw() {
    const width = element.clientWidth - MENU_WIDTH;
    if (width === drawnWidth || width <= 0) return;
    drawnWidth = width;
    // Holding the height keeps the page from jumping while the chart is gone.
    element.style.minHeight = `${element.clientHeight}px`;
    shown?.finalize();
    shown = await vegaEmbed(element, fitted(specs[name], width), { ...options, downloadFileName: name });
    if (picker?.selectedIndex) await pick();
    element.style.minHeight = "";
  }

  picker?.addEventListener("change", pick);
  new ResizeObserver(() => setTimeout(() => (drawing = drawing.then(draw)))).observe(element);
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

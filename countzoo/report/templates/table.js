"use strict";
// Search, sort and page each .data-table. Its text reaches the page only through textContent.

const PAGE_ROWS = 25;
const collator = new Intl.Collator("en", { numeric: true });

function format(number) {
  if (number === null) return "";
  if (!Number.isFinite(number)) return number > 0 ? "∞" : "-∞";
  if (number > 1 && number < 1.1) return number.toFixed(3);
  const size = Math.abs(number);
  if (size >= 1e12 || (size > 0 && size < 1e-4)) return number.toExponential(2);
  return size >= 99.95 || Number.isInteger(number) ? Math.round(number).toLocaleString("en") : number.toPrecision(3);
}

// A number to sort each row by, or null for an empty cell.
function sortKeys({ levels, values }) {
  if (!levels) return values;
  const ranks = [];
  [...levels.keys()]
    .sort((a, b) => collator.compare(levels[a], levels[b]))
    .forEach((level, rank) => (ranks[level] = levels[level] === "" ? null : rank));
  return values.map((level) => ranks[level]);
}

function setUp(root) {
  const part = (selector) => root.querySelector(selector);
  const columns = JSON.parse(part("script").textContent);
  const texts = columns.filter((column) => column.levels);
  for (const column of texts) column.lowered = column.levels.map((level) => level.toLowerCase());
  const all = columns.length ? [...columns[0].values.keys()] : [];
  let sorted = all, shown = all, first = 0;

  function draw() {
    const body = document.createElement("tbody");
    for (const row of shown.slice(first, first + PAGE_ROWS)) {
      const line = body.insertRow();
      for (const { levels, values } of columns) {
        const cell = line.insertCell();
        cell.textContent = levels ? levels[values[row]] : format(values[row]);
        if (levels) cell.className = "text";
      }
    }
    part("tbody").replaceWith(body);
    const last = Math.min(first + PAGE_ROWS, shown.length);
    part("output").textContent = last ? `${format(first + 1)}–${format(last)} of ${format(shown.length)}` : "No row matches";
    part(".previous").disabled = first === 0;
    part(".next").disabled = last === shown.length;
  }

  // Each word must occur in some text cell. Rows with a cell that is the whole query come first.
  function search() {
    const query = part("input").value.trim().toLowerCase();
    const words = query.split(/\s+/);
    const some = (row, test) => texts.some(({ lowered, values }) => test(lowered[values[row]]));
    shown = sorted;
    if (query) {
      const exact = [], others = [];
      for (const row of sorted) {
        if (!words.every((word) => some(row, (text) => text.includes(word)))) continue;
        (sorted === all && some(row, (text) => text === query) ? exact : others).push(row);
      }
      shown = exact.concat(others);
    }
    first = 0;
    draw();
  }

  // Empty cells go last in both directions.
  function sort(column, header) {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentNode.children) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keys = (column.keys ??= sortKeys(column));
    sorted = all
      .filter((row) => keys[row] !== null)
      .sort((a, b) => sign * ((keys[a] > keys[b]) - (keys[a] < keys[b])))
      .concat(all.filter((row) => keys[row] === null));
    search();
  }

  const headers = part("thead").insertRow();
  for (const column of columns) {
    const header = headers.appendChild(document.createElement("th"));
    const button = header.appendChild(document.createElement("button"));
    if (column.levels) header.className = "text";
    button.textContent = column.name;
    button.addEventListener("click", () => sort(column, header));
  }
  part("input").addEventListener("input", search);
  part(".previous").addEventListener("click", () => { first -= PAGE_ROWS; draw(); });
  part(".next").addEventListener("click", () => { first += PAGE_ROWS; draw(); });
  search();
}

document.querySelectorAll(".data-table").forEach(setUp);

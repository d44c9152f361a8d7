// Gives each cell of a table of prose its column's heading, which site.css shows on a phone.
document.addEventListener("DOMContentLoaded", () => {
  for (const table of document.querySelectorAll("article table.table:has(thead)")) {
    const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent.trim());
    table.classList.add("stacked");
    for (const cell of table.querySelectorAll("td")) {
      cell.dataset.label = headings[cell.cellIndex];
    }
  }
});

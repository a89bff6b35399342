// Searches, sorts and pages the tables. Rows past the first page wait in a <template>, which costs no layout.
const PAGE = 100;
const collator = new Intl.Collator(undefined, { numeric: true });

for (const section of document.querySelectorAll(".named")) {
  const body = section.querySelector("tbody");
  const rows = [...body.rows, ...(section.querySelector("template")?.content.children ?? [])];
  if (rows.length < 3) continue;
  const names = new Map(rows.map((row) => [row, row.cells[0].textContent.toLowerCase()]));
  const [box, count, scroller] = ["input", "output", ".scroll"].map((part) => section.querySelector(part));
  let found = rows;

  const showMore = () => body.append(...found.slice(body.rows.length, body.rows.length + PAGE));
  const refresh = () => {
    const wanted = box?.value.trim().toLowerCase() ?? "";
    found = rows.filter((row) => names.get(row).includes(wanted));
    body.replaceChildren();
    scroller.scrollTop = 0;
    showMore();
    if (count) count.value = wanted ? `${found.length.toLocaleString("en")} of ${rows.length.toLocaleString("en")}` : "";
  };
  const sort = (heading) => {
    const column = heading.cellIndex;
    const descending = heading.ariaSort ? heading.ariaSort === "ascending" : column > 0;
    const sign = descending ? -1 : 1;
    if (column) {
      const amount = (row) => parseFloat(row.cells[column].firstChild?.textContent.replaceAll(",", ""));
      const amounts = new Map(rows.map((row) => [row, amount(row)]));
      const blank = (row) => Number.isNaN(amounts.get(row));
      rows.sort((a, b) => blank(a) - blank(b) || sign * (amounts.get(a) - amounts.get(b)));
    } else {
      rows.sort((a, b) => sign * collator.compare(names.get(a), names.get(b)));
    }
    for (const other of heading.parentElement.cells) other.ariaSort = null;
    heading.ariaSort = descending ? "descending" : "ascending";
    refresh();
  };

  // Without scripts there are no controls that do nothing.
  for (const heading of section.querySelectorAll("thead th:not(:empty)")) {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    button.addEventListener("click", () => sort(heading));
    heading.append(button);
  }
  if (box) {
    box.parentElement.hidden = false;
    box.addEventListener("input", refresh);
  }
  scroller.addEventListener("scroll", () => {
    if (scroller.scrollTop + 2 * scroller.clientHeight > scroller.scrollHeight) showMore();
  });
}

// Searches, sorts and pages the tables. Rows past the first page wait in a <template>, which costs no layout.
const PAGE = 100;
const collator = new Intl.Collator(undefined, { numeric: true });
const written = (count) => count.toLocaleString("en");
// A search ignores case, accents and how words are spaced.
const plain = (text) => text.normalize("NFKD").replace(/\p{Mn}/gu, "").replace(/\s+/g, " ").trim().toLowerCase();

for (const section of document.querySelectorAll(".named")) {
  const body = section.querySelector("tbody");
  const rows = [...body.rows, ...(section.querySelector("template")?.content.children ?? [])];
  if (rows.length < 3) continue;
  const names = new Map(rows.map((row) => [row, plain(row.cells[0].textContent)]));
  const [box, count, scroller, listed] = ["input", "output", ".scroll", ".listed"].map((part) => section.querySelector(part));
  let found = rows;

  const showMore = () => {
    body.append(...found.slice(body.rows.length, body.rows.length + PAGE));
    if (!listed) return;
    const [shown, all] = [body.rows.length, found.length].map(written);
    listed.textContent = shown === all ? `Rows: ${all}` : `Rows: ${shown} of ${all}. More come as the table is scrolled.`;
  };
  const refresh = () => {
    const wanted = plain(box?.value ?? "");
    found = rows.filter((row) => names.get(row).includes(wanted));
    // CP1 must not be lost among CP10 to CP1999.
    found.sort((a, b) => (names.get(b) === wanted) - (names.get(a) === wanted));
    body.replaceChildren();
    scroller.scrollTop = 0;
    showMore();
    if (count) count.value = wanted ? `${written(found.length)} of ${written(rows.length)}` : "";
  };
  const sort = (heading) => {
    const column = heading.cellIndex;
    const descending = heading.ariaSort ? heading.ariaSort === "ascending" : column > 0;
    const sign = descending ? -1 : 1;
    const text = (row) => row.cells[column].firstChild?.textContent ?? "";
    const amounts = new Map(rows.map((row) => [row, parseFloat(text(row).replaceAll(",", ""))]));
    const blank = (row) => Number.isNaN(amounts.get(row));
    if (column && !rows.every(blank)) {
      rows.sort((a, b) => blank(a) - blank(b) || sign * (amounts.get(a) - amounts.get(b)));
    } else {
      rows.sort((a, b) => sign * collator.compare(text(a), text(b)));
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
  if (listed) refresh();
  scroller.addEventListener("scroll", () => {
    if (scroller.scrollTop + 2 * scroller.clientHeight > scroller.scrollHeight) showMore();
  });
}

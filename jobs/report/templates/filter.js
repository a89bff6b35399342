for (const box of document.querySelectorAll(".parties input")) {
  const section = box.closest("section");
  const rows = [...section.querySelector("tbody").rows];
  const names = rows.map((row) => row.cells[0].textContent.toLowerCase());
  box.parentElement.hidden = false; // without scripts there is no box that does nothing
  box.addEventListener("input", () => {
    const wanted = box.value.trim().toLowerCase();
    rows.forEach((row, index) => (row.hidden = !names[index].includes(wanted)));
    const shown = rows.filter((row) => !row.hidden).length;
    section.querySelector("output").value = wanted ? `${shown} of ${rows.length}` : "";
  });
}

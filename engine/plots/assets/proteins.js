// Shows, searches and sorts the list that protein_list.py writes. Rows are added as the reader scrolls.
(() => {
  const ROWS_AT_ONCE = 100;
  const [CONTAMINANT, BORROWED] = [1, 2]; // the bits of a row's marks
  const { rows, total, shortened } = JSON.parse(document.getElementById("protein-data").textContent);
  const [table, search, count] = ["list", "search", "count"].map((name) => document.getElementById(`protein-${name}`));
  const texts = rows.map((row) => [...row[0], ...(row.at(-2) ?? []), row[1], row[2], row.at(-1) & CONTAMINANT ? "contaminant" : ""].join("\n").toLowerCase());
  const heads = [...table.tHead.rows[0].cells];
  const alphabet = new Intl.Collator("en", { numeric: true });
  const number = (value) => value.toLocaleString("en");
  const small = (value) => (value > 0 && value < 1e-4 ? value.toExponential(1) : value);
  let [found, sorted, direction] = [[], null, 1];

  for (const [at, head] of heads.entries()) head.hidden = rows.length > 0 && rows.every((row) => row[at] === null || row[at] === "");

  function addRows() {
    const body = table.tBodies[0];
    for (const row of found.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE)) {
      const [accessions, gene, description, peptides, unique, runs, coverage, q, pep, perMille, setAside, marks] = row;
      const probability = perMille / 1000;
      const names = accessions.slice(0, 2).join(", ") + (accessions.length > 2 ? ` and ${accessions.length - 2} more` : "");
      const values = [names, gene, description, peptides, unique, runs, coverage === null ? "" : `${coverage}%`, small(q), small(pep), probability];
      const line = body.insertRow();
      for (const [at, textContent] of values.entries()) {
        Object.assign(line.insertCell(), { textContent, hidden: heads[at].hidden, className: heads[at].className });
      }
      line.cells[0].title = accessions.join(", ");
      const sought = search.value.trim().toLowerCase();
      const explained = sought && (setAside ?? []).find((name) => name.toLowerCase().includes(sought));
      if (explained) line.cells[0].append(" ", Object.assign(document.createElement("span"), { className: "soft", textContent: `explains ${explained}` }));
      if (marks & CONTAMINANT) line.cells[0].append(" ", Object.assign(document.createElement("span"), { className: "tag contaminant", textContent: "contaminant" }));
      if (marks & BORROWED) Object.assign(line.lastChild, { textContent: `⚠ ${probability}`, title: "It rests on shared peptides." });
    }
  }

  // An empty cell comes last in either direction.
  function compare(...pair) {
    const [a, b] = pair.map((row) => (sorted ? row[sorted] : row[0][0]));
    const [lacksA, lacksB] = [a, b].map((value) => value === null || value === "");
    return lacksA || lacksB ? lacksA - lacksB : direction * (typeof a === "string" ? alphabet.compare(a, b) : a - b);
  }

  function sortBy(at) {
    const isBetterLow = at < 3 || ["q-value", "PEP"].includes(heads[at].textContent);
    [sorted, direction] = [at, at === sorted ? -direction : isBetterLow ? 1 : -1];
    for (const head of heads) head.ariaSort = head !== heads[at] ? null : direction > 0 ? "ascending" : "descending";
    table.parentElement.scrollTop = 0;
    show();
  }

  function show() {
    const wanted = search.value.trim().toLowerCase();
    const isGene = (row) => wanted !== "" && row[1]?.toLowerCase() === wanted;
    found = rows.filter((_, at) => texts[at].includes(wanted)).sort(sorted === null ? (a, b) => isGene(b) - isGene(a) : compare);
    table.tBodies[0].replaceChildren();
    addRows();
    const cut = rows.length < total ? `lists the best ${number(rows.length)}` : "has no descriptions";
    count.textContent = `${number(found.length)} of ${number(total)}.${shortened ? ` To stay small, this report ${cut}; the result's table of proteins has all.` : ""}`;
  }

  for (const [at, head] of heads.entries()) head.addEventListener("click", () => sortBy(at));
  search.addEventListener("input", show);
  table.parentElement.addEventListener("scroll", ({ target }) => target.scrollTop + 2 * target.clientHeight > target.scrollHeight && addRows());
  show();
})();

// Shows and searches the list that protein_list.py writes. Rows are added as the reader scrolls.
(() => {
  const ROWS_AT_ONCE = 100;
  const { rows, total, shortened } = JSON.parse(document.getElementById("protein-data").textContent);
  const [table, search, count] = ["list", "search", "count"].map((name) => document.getElementById(`protein-${name}`));
  const texts = rows.map(([accessions, gene, description]) => [...accessions, gene, description].join("\n").toLowerCase());
  const heads = [...table.tHead.rows[0].cells];
  const number = (value) => value.toLocaleString("en");
  let found = [];

  for (const [at, head] of heads.entries()) head.hidden = rows.length > 0 && rows.every((row) => row[at] === null || row[at] === "");

  function addRows() {
    const body = table.tBodies[0];
    for (const row of found.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE)) {
      const [accessions, gene, description, peptides, own, runs, coverage, q, perMille, isBorrowed] = row;
      const probability = perMille / 1000;
      const names = accessions.slice(0, 2).join(", ") + (accessions.length > 2 ? ` and ${accessions.length - 2} more` : "");
      const values = [names, gene, description, peptides, own, runs, coverage === null ? "" : `${coverage}%`, q, probability];
      const line = body.insertRow();
      for (const [at, textContent] of values.entries()) {
        Object.assign(line.insertCell(), { textContent, hidden: heads[at].hidden, className: ["names", "", "words"][at] ?? "number" });
      }
      line.cells[0].title = accessions.join(", ");
      if (isBorrowed) Object.assign(line.lastChild, { textContent: `⚠ ${probability}`, title: "It rests on shared peptides." });
    }
  }

  function show() {
    const wanted = search.value.trim().toLowerCase();
    const isGene = (row) => wanted !== "" && row[1]?.toLowerCase() === wanted;
    found = rows.filter((_, at) => texts[at].includes(wanted)).sort((a, b) => isGene(b) - isGene(a));
    table.tBodies[0].replaceChildren();
    addRows();
    const cut = rows.length < total ? `lists the best ${number(rows.length)}` : "has no descriptions";
    count.textContent = `${number(found.length)} of ${number(total)}.${shortened ? ` To stay small, this report ${cut}; proteins.parquet has all.` : ""}`;
  }

  search.addEventListener("input", show);
  table.parentElement.addEventListener("scroll", ({ target }) => target.scrollTop + 2 * target.clientHeight > target.scrollHeight && addRows());
  show();
})();

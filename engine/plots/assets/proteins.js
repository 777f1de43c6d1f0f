// Shows, searches and sorts the list that protein_list.py writes. Rows are added as the reader scrolls.
(() => {
  const ROWS_AT_ONCE = 100;
  const CONTAMINANT = 1; // the bits of a row's marks
  const RESTS_ON_SHARED = 2;
  // The cells of a stored row. All but the last two have a head in the table.
  const CELLS = [
    "accessions", "gene", "description", "peptides", "unique", "runs", "coverage", "q", "pep", "perMille",
    "setAside", "marks",
  ];
  const FIRST_ASCENDING = ["accessions", "gene", "description", "q", "pep"]; // of the others, more is better

  const { rows, total, shortened } = JSON.parse(document.getElementById("protein-data").textContent);
  const groups = rows.map(groupOf);
  const table = document.getElementById("protein-list");
  const search = document.getElementById("protein-search");
  const count = document.getElementById("protein-count");
  const heads = [...table.tHead.rows[0].cells];
  const alphabet = new Intl.Collator("en", { numeric: true });
  let found = [];
  let sortedBy = null;
  let direction = 1;

  const isEmpty = (value) => value === null || value === "";
  const withCommas = (value) => value.toLocaleString("en");
  const compact = (value) => (value > 0 && value < 1e-4 ? value.toExponential(1) : value);
  const soughtText = () => search.value.trim().toLowerCase();

  // A stored row with its cells by name, and with `text`, in which it is searched for.
  function groupOf(row) {
    const group = Object.fromEntries(CELLS.map((name, index) => [name, row[index]]));
    group.setAside ??= [];
    const words = [...group.accessions, ...group.setAside, group.gene, group.description];
    if (group.marks & CONTAMINANT) {
      words.push("contaminant");
    }
    group.text = words.join("\n").toLowerCase();
    return group;
  }

  function addRemark(cell, className, text) {
    const remark = document.createElement("span");
    remark.className = className;
    remark.textContent = text;
    cell.append(" ", remark);
  }

  function addRow(group) {
    const { accessions } = group;
    const more = accessions.length > 2 ? ` and ${accessions.length - 2} more` : "";
    const probability = group.perMille / 1000;
    const values = [
      accessions.slice(0, 2).join(", ") + more,
      group.gene,
      group.description,
      group.peptides,
      group.unique,
      group.runs,
      group.coverage === null ? "" : `${group.coverage}%`,
      compact(group.q),
      compact(group.pep),
      probability,
    ];
    const row = table.tBodies[0].insertRow();
    for (const [index, value] of values.entries()) {
      const cell = row.insertCell();
      cell.textContent = value;
      cell.hidden = heads[index].hidden;
      cell.className = heads[index].className;
    }
    const nameCell = row.firstChild;
    nameCell.title = accessions.join(", ");
    const sought = soughtText();
    const explained = sought && group.setAside.find((name) => name.toLowerCase().includes(sought));
    if (explained) {
      addRemark(nameCell, "soft", `explains ${explained}`);
    }
    if (group.marks & CONTAMINANT) {
      addRemark(nameCell, "tag contaminant", "contaminant");
    }
    if (group.marks & RESTS_ON_SHARED) {
      row.lastChild.textContent = `⚠ ${probability}`;
      row.lastChild.title = "It rests on shared peptides.";
    }
  }

  function addRows() {
    const shown = table.tBodies[0].rows.length;
    for (const group of found.slice(shown, shown + ROWS_AT_ONCE)) {
      addRow(group);
    }
  }

  // By the chosen column. An empty cell comes last in either direction.
  function compare(first, second) {
    const keyOf = (group) => (sortedBy === "accessions" ? group.accessions[0] : group[sortedBy]);
    const a = keyOf(first);
    const b = keyOf(second);
    if (isEmpty(a) || isEmpty(b)) {
      return isEmpty(a) - isEmpty(b);
    }
    return direction * (typeof a === "string" ? alphabet.compare(a, b) : a - b);
  }

  function sortBy(index) {
    const name = CELLS[index];
    if (name === sortedBy) {
      direction = -direction;
    } else {
      direction = FIRST_ASCENDING.includes(name) ? 1 : -1;
    }
    sortedBy = name;
    for (const head of heads) {
      head.ariaSort = null;
    }
    heads[index].ariaSort = direction > 0 ? "ascending" : "descending";
    table.parentElement.scrollTop = 0;
    show();
  }

  function countText() {
    const counts = `${withCommas(found.length)} of ${withCommas(total)}.`;
    if (!shortened) {
      return counts;
    }
    const cut = groups.length < total ? `lists the best ${withCommas(groups.length)}` : "has no descriptions";
    return `${counts} To stay small, this report ${cut}; the result's table of proteins has all.`;
  }

  function show() {
    const sought = soughtText();
    const isSoughtGene = (group) => sought !== "" && group.gene?.toLowerCase() === sought;
    const soughtGeneFirst = (first, second) => isSoughtGene(second) - isSoughtGene(first);
    found = groups.filter((group) => group.text.includes(sought));
    found.sort(sortedBy === null ? soughtGeneFirst : compare);
    table.tBodies[0].replaceChildren();
    addRows();
    count.textContent = countText();
  }

  for (const [index, head] of heads.entries()) {
    head.hidden = rows.length > 0 && rows.every((row) => isEmpty(row[index]));
    head.addEventListener("click", () => sortBy(index));
  }
  search.addEventListener("input", show);
  table.parentElement.addEventListener("scroll", ({ target }) => {
    const isNearEnd = target.scrollTop + 2 * target.clientHeight > target.scrollHeight;
    if (isNearEnd) {
      addRows();
    }
  });
  show();
})();

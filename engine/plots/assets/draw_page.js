// Draws every figure of a page, and answers the reader's choice of a run or of a column of the samples.

// By the `kind` that figures.py, runs.py, samples.py and spectrum.py give a figure.
const CHARTS = {
  columns: columnsChart,
  classes: classesChart,
  points: pointsChart,
  lines: linesChart,
  histogram: histogramChart,
  weights: weightsChart,
  heatmap: heatmapChart,
  byRun: byRunChart,
  pairs: pairsChart,
  components: componentsChart,
  correlations: correlationsChart,
  profiles: profilesChart,
  spectrum: spectrumChart,
};
// These are drawn anew for another column of the samples.
const GROUPED_KINDS = ["byRun", "pairs", "components", "correlations", "profiles"];
const MOST_IN_LEGEND = 24;

const runChoice = document.getElementById("run-choice");
const viewsOfRun = [];
const groupedViews = new Map(); // by the element that each is drawn in
let drawingOfRun = Promise.resolve();

async function draw(spec, target) {
  const view = await Bokeh.Plotting.show(CHARTS[spec.kind](spec), target);
  target.classList.add("drawn");
  return view;
}

async function drawFigures(targets) {
  for (const target of targets) {
    const spec = JSON.parse(target.dataset.figure);
    groupedViews.get(target)?.remove();
    const view = await draw(spec, target);
    if (GROUPED_KINDS.includes(spec.kind)) {
      groupedViews.set(target, view);
    }
  }
}

// Add a figure with a caption, and give the element for its chart.
function addFigure(parent, title) {
  const caption = document.createElement("figcaption");
  caption.textContent = title;
  const target = document.createElement("div");
  target.className = "chart";
  const figure = document.createElement("figure");
  figure.append(caption, target);
  parent.append(figure);
  return target;
}

async function drawRun(number) {
  const { name, flags, charts = [] } = RUNS[number];
  const section = document.getElementById("run-charts");
  for (const view of viewsOfRun.splice(0)) {
    view.remove();
  }
  section.replaceChildren();
  runChoice.selectedIndex = number;
  const tag = document.getElementById("run-flags");
  tag.textContent = flags;
  tag.hidden = !flags;
  for (const link of document.querySelectorAll("[data-of-run]")) {
    link.search = new URLSearchParams({ run: name });
  }
  const targets = charts.map(({ title }) => addFigure(section, title));
  for (const [index, spec] of charts.entries()) {
    targets[index].dataset.figure = "";
    viewsOfRun.push(await draw(spec, targets[index]));
  }
}

// Show the run that the address names, so that other pages can lead to it. At first, one that stands out will do.
function showRun() {
  const askedName = new URLSearchParams(location.hash.slice(1)).get("run");
  const asked = RUNS.findIndex((run) => run.name === askedName);
  if (asked >= 0) {
    drawingOfRun = drawingOfRun.then(() => drawRun(asked));
    document.getElementById("run").scrollIntoView();
  } else if (!viewsOfRun.length) {
    const firstOutlier = RUNS.findIndex((run) => run.flags);
    drawingOfRun = drawingOfRun.then(() => drawRun(Math.max(firstOutlier, 0)));
  }
  return drawingOfRun;
}

function legendItem(label, colour) {
  const swatch = document.createElement("i");
  swatch.style.background = colour;
  const item = document.createElement("span");
  item.append(swatch, label);
  return item;
}

// Show the chosen column of the samples in the legend, and in the table of runs.
function showGrouping(subject) {
  const { column, runs } = arrangement(subject);
  const labels = column?.labels ?? [];
  const items = labels.slice(0, MOST_IN_LEGEND).map((label, group) => {
    const member = runs.find((run) => run.group === group);
    return legendItem(label, member.colour);
  });
  const more = labels.length - items.length;
  subject.legend.replaceChildren(...items, more ? `and ${more} more` : "");
  for (const cell of subject === OF_RUNS ? document.querySelectorAll("[data-sample]") : []) {
    const group = column?.ofRun[cell.dataset.sample]; // the heading has no run, and gets the column's name
    cell.hidden = !column;
    cell.textContent = labels[group] ?? column?.name;
  }
}

function drawPage() {
  const targets = [...document.querySelectorAll("[data-figure]")];
  let drawing = Promise.resolve(); // one chart after another
  if (runChoice) {
    runChoice.addEventListener("change", () => {
      location.hash = linkToRun(RUNS[runChoice.selectedIndex]);
    });
    addEventListener("hashchange", showRun);
    drawing = showRun();
  }
  drawing = drawing.then(() => drawFigures(targets));
  for (const subject of [OF_RUNS, SAMPLES].filter(({ choice }) => choice)) {
    showGrouping(subject);
    subject.choice.addEventListener("change", () => {
      showGrouping(subject);
      const grouped = targets.filter((target) => {
        const spec = JSON.parse(target.dataset.figure || "{}");
        return GROUPED_KINDS.includes(spec.kind) && subjectOfChart(spec) === subject;
      });
      for (const target of grouped) {
        target.classList.remove("drawn");
      }
      drawing = drawing.then(() => drawFigures(grouped));
    });
  }
}

drawPage();

// Draws the figures that figures.py describes, with BokehJS.
const percogridPlots = (() => {
  const COLOURS = ["#1f6fb2", "#d9730d", "#2a9161", "#9b51b5", "#c2364b", "#7a6a1f"];
  const GREY = "#7b8794";
  const HEAT = ["#f3f7fb", "#dce9f5", "#bdd7ec", "#94c0e0", "#66a5d2", "#3f88c0", "#2269aa", "#0f4a8a"];
  const table = (data) => new Bokeh.ColumnDataSource({ data });
  const field = (name) => ({ field: name });

  function frame(spec, options = {}) {
    const plot = Bokeh.Plotting.figure({
      height: 300,
      sizing_mode: "stretch_width",
      tools: "box_zoom,reset,save",
      toolbar_location: "above",
      x_axis_label: spec.x,
      y_axis_label: spec.y ?? "",
      outline_line_color: null,
      ...options,
    });
    plot.toolbar.logo = null;
    plot.toolbar.autohide = true;
    plot.toolbar.active_drag = null; // or a finger could not scroll past the plot
    plot.axis.axis_label_text_font_style = "normal";
    plot.axis.minor_tick_line_color = null;
    plot.grid.grid_line_color = "#eef1f4";
    return plot;
  }

  function hover(plot, renderers, tooltips) {
    plot.add_tools(new Bokeh.HoverTool({ renderers, tooltips }));
  }

  function legend(plot, location) {
    Object.assign(plot.legend, { location, border_line_color: null, label_text_font_size: "12px" });
  }

  const kinds = {
    lines(spec) {
      const plot = frame(spec, spec.log ? { x_axis_type: "log", y_axis_type: "log" } : {});
      let colour = 0;
      for (const line of spec.lines) {
        if (line.low) {
          const source = table({ x: line.x, low: line.low, high: line.high });
          plot.varea({ source, x: field("x"), y1: field("low"), y2: field("high"), fill_color: HEAT[1] });
        }
        const drawn = plot.line(field("x"), field("y"), {
          source: table({ x: line.x, y: line.y }),
          line_width: 2,
          line_color: line.reference ? GREY : COLOURS[colour++ % COLOURS.length],
          line_dash: line.reference ? "dashed" : "solid",
          legend_label: line.name,
        });
        hover(plot, [drawn], [[spec.x, "@x{0.[0000]}"], [spec.y, "@y{0,0.[0000]}"]]);
      }
      legend(plot, spec.legend ?? "bottom_right");
      return plot;
    },

    histogram(spec) {
      const plot = frame(spec);
      const { targets, decoys, edges } = spec;
      const source = table({ left: edges.slice(0, -1), right: edges.slice(1), targets, decoys });
      const bars = ["targets", "decoys"].map((name, at) =>
        plot.quad({
          source,
          left: field("left"),
          right: field("right"),
          top: field(name),
          bottom: 0,
          fill_color: COLOURS[at],
          fill_alpha: 0.6,
          line_color: null,
          legend_label: name,
        }),
      );
      hover(plot, bars.slice(0, 1), [["Targets", "@targets{0,0}"], ["Decoys", "@decoys{0,0}"]]);
      legend(plot, "top_right");
      return plot;
    },

    weights(spec) {
      const { names, folds } = spec;
      const plot = frame(spec, { y_range: names, height: 90 + 19 * names.length });
      const mean = folds.map((row) => row.reduce((a, b) => a + b) / row.length);
      const source = table({ names, mean });
      const bars = plot.hbar({ source, y: field("names"), right: field("mean"), height: 0.7, color: HEAT[3] });
      const dots = table({ x: folds.flat(), y: folds.flatMap((row, at) => row.map(() => names[at])) });
      plot.scatter(field("x"), field("y"), { source: dots, size: 4, color: HEAT[7] });
      hover(plot, [bars], [["Feature", "@names"], ["Mean weight", "@mean"]]);
      return plot;
    },

    heatmap(spec) {
      const column = (at) => spec.cells.map((cell) => cell[at]);
      const levels = (at) => [...new Set(column(at))].sort((a, b) => a - b).map(String);
      const plot = frame(spec, { x_range: levels(0), y_range: levels(1) });
      // By rank: the worst objectives are orders of magnitude from the best, and would take the whole scale.
      const objective = column(2);
      const ranked = [...new Set(objective)].sort((a, b) => b - a);
      const colour = objective.map((value) => HEAT.at(-1 - Math.floor((ranked.indexOf(value) / ranked.length) * HEAT.length)));
      const source = table({ x: column(0).map(String), y: column(1).map(String), objective, colour });
      const cell = { x: field("x"), y: field("y"), width: 1, height: 1 };
      const cells = plot.rect({ ...cell, source, fill_color: field("colour"), line_color: "white" });
      const chosen = table({ x: [String(spec.chosen[0])], y: [String(spec.chosen[1])] });
      plot.rect({ ...cell, source: chosen, fill_color: null, line_color: COLOURS[1], line_width: 3 });
      plot.xaxis.major_label_orientation = 1;
      hover(plot, [cells], [[spec.x, "@x"], [spec.y, "@y"], ["Objective", "@objective{0.00000}"]]);
      return plot;
    },
  };

  async function drawAll() {
    for (const target of document.querySelectorAll("[data-figure]")) {
      const spec = JSON.parse(target.dataset.figure);
      await Bokeh.Plotting.show(kinds[spec.kind](spec), target);
      target.classList.add("drawn");
    }
  }
  return { drawAll };
})();
percogridPlots.drawAll();

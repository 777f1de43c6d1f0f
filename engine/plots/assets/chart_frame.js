// What all charts share: the colours, and the frame with its axes and tools.

const BLUE = "#1f6fb2";
const ORANGE = "#d9730d";
const RED = "#c2364b";
const GREY = "#7b8794";
const COLOURS = [BLUE, ORANGE, "#2a9161", "#9b51b5", RED, "#7a6a1f"];
const HEAT = ["#f3f7fb", "#dce9f5", "#bdd7ec", "#94c0e0", "#66a5d2", "#3f88c0", "#2269aa", "#0f4a8a"];
const HEADROOM = 1.06; // an axis ends a little beyond its largest value
const MOST_SPACED_BARS = 60; // more are too thin to have gaps between them

const table = (data) => new Bokeh.ColumnDataSource({ data });
const field = (name) => ({ field: name });
const span = (start, end) => new Bokeh.Range1d({ start, end });

function frame(spec, options = {}) {
  const plot = Bokeh.Plotting.figure({
    height: 260,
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
  const showsCounts = /^(Accepted|Count|At q)/.test(spec.y);
  if (showsCounts) {
    plot.yaxis.formatter = new Bokeh.NumeralTickFormatter({ format: "0,0.[0]" }); // not 6.000e+5
  }
  return plot;
}

function hover(plot, renderers, tooltips) {
  plot.add_tools(new Bokeh.HoverTool({ renderers, tooltips }));
}

function placeLegend(plot, location) {
  plot.legend.location = location;
  plot.legend.border_line_color = null;
  plot.legend.label_text_font_size = "12px";
}

// Draws the figures that figures.py, runs.py, samples.py and spectrum.py describe, with BokehJS.
// This is a template, which joins the parts into one script. Each may use the names of those before it.
(() => {
{% include "chart_frame.js" +%}
{% include "plain_charts.js" +%}
{% include "run_charts.js" +%}
{% include "sample_charts.js" +%}
{% include "spectrum_chart.js" +%}
{% include "draw_page.js" +%}
})();

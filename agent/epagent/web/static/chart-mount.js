// Gives each [data-chart] its view. A view outlives its element, so a live refresh keeps the zoom.
"use strict";

const chartViews = new Map();

function mountCharts() {
  const focused = document.activeElement;
  for (const element of document.querySelectorAll("[data-chart]")) {
    const text = element.dataset.chart;
    let view = chartViews.get(element.id);
    const drawing = view?.text === text ? null : JSON.parse(text);
    if (!view) {
      view = new { scores: ScoresView, curves: CurvesView, trends: TrendsView }[drawing.kind]();
      chartViews.set(element.id, view);
    }
    const holder = element.querySelector(".chart-view");
    if (view.root.parentNode !== holder) holder.replaceChildren(view.root);
    if (drawing) Object.assign(view, { text }).update(drawing);
  }
  for (const [id, view] of chartViews) {
    // A zoomed view is kept while the page shows a cycle that has no curves.
    if (!view.root.isConnected && !view.zoom.part && chartViews.delete(id)) view.remove();
  }
  // A plot that has moved to another place has lost the focus.
  if (focused?.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

Chart.defaults.font.family = "system-ui, sans-serif";
document.addEventListener("live:updated", mountCharts);
mountCharts();

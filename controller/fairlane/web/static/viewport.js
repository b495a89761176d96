// Panning and zooming, by pointer, buttons and keys. Only distances scale: text keeps its size.

import { byId } from "./dom.js";

const KEY_STEPS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };
const KEY_ZOOMS = { "+": 1.4, "=": 1.4, "-": 1 / 1.4, 0: 0 };

/** Returns the live view: `zoom`, and the shift `x`, `y` from the element's centre. */
export function createViewport(element, redraw) {
  const view = { zoom: 1, x: 0, y: 0, dragged: false };

  function pan(dx, dy) {
    view.x += dx;
    view.y += dy;
    redraw();
  }

  function zoomBy(factor, x = 0, y = 0) {
    const zoom = Math.min(Math.max(view.zoom * factor, 1), 30);
    const grown = zoom / view.zoom;
    view.zoom = zoom;
    if (zoom === 1) pan(-view.x, -view.y);
    else pan((view.x - x) * (grown - 1), (view.y - y) * (grown - 1));
  }

  element.addEventListener("wheel", (event) => {
    if (view.zoom === 1 && event.deltaY > 0) return; // Let the page scroll.
    event.preventDefault();
    const box = element.getBoundingClientRect();
    const [x, y] = [event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2];
    zoomBy(Math.exp(-event.deltaY / 400), x, y);
  }, { passive: false });

  let grip = null;
  element.addEventListener("pointerdown", (event) => {
    grip = event;
    view.dragged = false;
  });
  element.addEventListener("pointermove", (event) => {
    if (!event.buttons) grip = null;
    if (!grip) return;
    const [dx, dy] = [event.clientX - grip.clientX, event.clientY - grip.clientY];
    if (!view.dragged && Math.hypot(dx, dy) < 4) return;
    element.setPointerCapture(event.pointerId);
    view.dragged = true;
    grip = event;
    pan(dx, dy);
  });
  element.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in KEY_STEPS) pan(...KEY_STEPS[event.key]);
    else if (event.key in KEY_ZOOMS) zoomBy(KEY_ZOOMS[event.key]);
    else return;
    event.preventDefault();
  });
  byId("zoom-in").addEventListener("click", () => zoomBy(1.5));
  byId("zoom-out").addEventListener("click", () => zoomBy(1 / 1.5));
  byId("zoom-fit").addEventListener("click", () => zoomBy(0));
  new ResizeObserver(redraw).observe(element);
  return view;
}

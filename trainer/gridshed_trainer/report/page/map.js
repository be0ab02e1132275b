"use strict";
// Draws the network and the chosen outage. Names reach the page as text nodes, never as markup.
const byId = (id) => document.getElementById(id);
const grid = JSON.parse(byId("grid").textContent);
const map = byId("map"), menu = byId("outage");
const [width, height] = grid.size;
const LARGEST_RADIUS_PX = 24, MOST_AMOUNTS = 12, MOST_NUMBERS = 200, MOST_NAMES = 40, CLOSEST_ZOOM = 30;
let view = { x: width / 2, y: height / 2, zoom: 1 };

function add(parent, tag, attributes = {}, text = "") {
  const node = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

const lines = (pairs) => pairs.map(([a, b]) => `M${grid.places[a]}L${grid.places[b]}`).join("");
const dots = (buses) => buses.map((bus) => `M${grid.places[bus]}h0`).join("");
const total = (outage, column) => outage.sheds.reduce((sum, shed) => sum + shed[column], 0).toFixed(1);
const percent = (value) => (value === null ? "unknown" : `${value.toFixed(1)}%`);
const size = (shed) => Math.max(shed[1], shed[2]);
const chosen = () => grid.outages[menu.selectedIndex] ?? { lost: [], units: [], sheds: [] };
const called = (bus) => (grid.names[bus] ? `${grid.numbers[bus]} (${grid.names[bus]})` : String(grid.numbers[bus]));
const unitsPerPixel = () => width / view.zoom / (map.clientWidth || 1000);

const buses = [...grid.places.keys()], dot = buses.length > 500 ? 2.5 : 5;
add(map, "path", { class: "branches", d: lines(grid.branches) });
add(map, "path", { class: "buses", d: dots(buses), "stroke-width": dot });
add(map, "path", { class: "modelled", d: dots(grid.modelled), "stroke-width": dot + 1 });
const overlay = add(map, "g");

function draw() {
  const outage = chosen(), px = unitsPerPixel(), [w, h] = [width / view.zoom, height / view.zoom];
  const inView = ([x, y]) => Math.abs(x - view.x) < w / 2 && Math.abs(y - view.y) < h / 2;
  map.setAttribute("viewBox", [view.x - w / 2, view.y - h / 2, w, h].join(" "));
  overlay.replaceChildren();
  overlay.setAttribute("font-size", 11 * px);

  const sheds = [...outage.sheds].sort((a, b) => size(b) - size(a));
  // Circles shrink where buses are crowded, and a shed of a fraction of a MW must not look like a large one.
  const largest = Math.min(LARGEST_RADIUS_PX * px, 0.33 * width / Math.sqrt(buses.length));
  const radius = (mw) => largest * Math.sqrt(Math.max(mw, 0) / Math.max(size(sheds[0]), 10));
  for (const [bus, ours, best] of sheds) {
    const [cx, cy] = grid.places[bus], group = add(overlay, "g");
    add(group, "title", {}, `bus ${called(bus)}: agents ${ours} MW, optimum ${best} MW`);
    add(group, "circle", { class: "shed", cx, cy, r: radius(ours) });
    add(group, "circle", { class: "optimum", cx, cy, r: radius(best) });
  }
  drawLost(outage, px);

  const label = labeller(px), visible = buses.filter((bus) => inView(grid.places[bus]));
  const crowded = visible.length > MOST_NUMBERS;
  const shown = sheds.filter(([bus]) => inView(grid.places[bus])).slice(0, crowded ? MOST_AMOUNTS / 3 : MOST_AMOUNTS);
  const named = shown.filter((s) => label(s[0], `${called(s[0])}: ${s[1].toFixed(1)} MW`, radius(size(s)), "amount"));
  const radii = new Map(sheds.map((shed) => [shed[0], radius(size(shed))]));
  for (const bus of new Set([...outage.lost.flat(), ...outage.units, ...(crowded ? [] : visible)])) {
    if (named.some((shed) => shed[0] === bus)) continue;
    const texts = visible.length > MOST_NAMES ? [String(grid.numbers[bus])] : [called(bus), String(grid.numbers[bus])];
    texts.some((text) => label(bus, text, radii.get(bus) ?? 2 * px, "number"));
  }
}

function drawLost(outage, px) {
  add(overlay, "path", { class: "lost", d: lines(outage.lost) });
  for (const bus of outage.units) {
    const [x, y] = grid.places[bus], arm = 7 * px;
    add(overlay, "path", { class: "lost", d: `M${x - arm} ${y - arm}l${2 * arm} ${2 * arm}m0 ${-2 * arm}l${-2 * arm} ${2 * arm}` });
  }
  // On a large grid a branch is too short to find by itself.
  for (const [[x1, y1], [x2, y2]] of outage.lost.map((ends) => ends.map((bus) => grid.places[bus]))) {
    if (Math.hypot(x2 - x1, y2 - y1) < 30 * px) add(overlay, "circle", { class: "halo", cx: (x1 + x2) / 2, cy: (y1 + y2) / 2, r: 22 * px });
  }
}

// Gives a function that puts a label above or below a bus, unless earlier labels fill both places.
function labeller(px) {
  const taken = [];
  return (bus, text, clearance, kind) => {
    const [x, y] = grid.places[bus], half = 3.6 * px * text.length;
    const isFree = (at) => taken.every((box) => Math.abs(box.x - x) > box.half + half || Math.abs(box.at - at) > 12 * px);
    const at = [y - clearance - 3 * px, y + clearance + 11 * px].find(isFree);
    if (at === undefined) return false;
    taken.push({ x, at, half });
    return add(overlay, "text", { class: kind, x, y: at }, text);
  };
}

function describe() {
  const outage = chosen(), rows = byId("sheds");
  rows.replaceChildren();
  for (const [bus, ours, best] of outage.sheds) {
    const row = add(rows, "tr");
    for (const text of [called(bus), ours.toFixed(2), best.toFixed(2)]) add(row, "td", {}, text);
  }
  const sentences = outage.name ? [] : ["No outage was tried."];
  if (outage.name && outage.before !== null) {
    sentences.push(`The agents shed ${total(outage, 1)} MW and the optimum ${total(outage, 2)} MW.`);
    sentences.push(`Worst line in any sample: ${percent(outage.before)} before, ${percent(outage.after)} after.`);
  }
  if (outage.uncovered) sentences.push(`Not covered: ${outage.uncovered}.`);
  byId("outcome").textContent = sentences.join(" ");
}

function look(x, y, zoom) {
  const within = (value, low, high) => Math.min(Math.max(value, low), high);
  zoom = within(zoom, 1, CLOSEST_ZOOM);
  const [dx, dy] = [width / zoom / 2, height / zoom / 2];
  view = { x: within(x, dx, width - dx), y: within(y, dy, height - dy), zoom };
  draw();
}

function fitOutage() {
  const outage = chosen();
  const places = [...outage.lost.flat(), ...outage.units, ...outage.sheds.map(([bus]) => bus)].map((bus) => grid.places[bus]);
  if (!places.length) return;
  const [[left, right], [top, bottom]] = [0, 1].map((axis) => [Math.min, Math.max].map((f) => f(...places.map((p) => p[axis]))));
  look((left + right) / 2, (top + bottom) / 2, Math.min(width / (right - left + 1000), height / (bottom - top + 1000)));
}

for (const outage of grid.outages) add(menu, "option", {}, `${outage.name}${outage.where ? `: ${outage.where}` : ""} (${total(outage, 1)} MW)`);
menu.onchange = () => { describe(); view.zoom > 1 ? fitOutage() : draw(); };
byId("zoom-in").onclick = () => look(view.x, view.y, view.zoom * 1.6);
byId("zoom-out").onclick = () => look(view.x, view.y, view.zoom / 1.6);
byId("zoom-all").onclick = () => look(0, 0, 1);
byId("zoom-outage").onclick = fitOutage;
map.onpointerdown = (event) => map.setPointerCapture(event.pointerId);
map.onpointermove = (event) => {
  const px = unitsPerPixel();
  if (event.buttons) look(view.x - event.movementX * px, view.y - event.movementY * px, view.zoom);
};
window.onresize = draw;
describe();
draw();

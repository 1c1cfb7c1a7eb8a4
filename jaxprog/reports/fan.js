"use strict";
// Draws one unit at a time from the page's data, so that the page stays light however many units it holds.
const { units, timeLabel, valueLabel } = JSON.parse(document.getElementById("units").textContent);
const [find, found, headline, plot] = ["find", "found", "headline", "plot"].map((id) => document.getElementById(id));
const [LEFT, RIGHT, TOP, BOTTOM, MOST_LISTED] = [70, 785, 25, 315, 12];

function add(tag, attributes, text = "") {
  const element = document.createElementNS(plot.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  plot.append(element);
}

// The map from numbers to the plot, with round ticks.
function axis(numbers, from, to) {
  const known = numbers.filter(Number.isFinite);
  const [least, most] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 1];
  const margin = (most - least || Math.abs(most) || 1) / 25;
  const [low, high] = [least - margin, most + margin];
  const power = 10 ** Math.floor(Math.log10((high - low) / 7));
  const step = [1, 2, 5, 10].find((each) => each * power * 7 >= high - low) * power;
  const ticks = Array.from({ length: 8 }, (_, index) => +((Math.ceil(low / step) + index) * step).toPrecision(12));
  return [(number) => from + ((to - from) * (number - low)) / (high - low), ticks.filter((tick) => tick <= high), low, high];
}

function draw(unit) {
  plot.replaceChildren();
  headline.textContent = unit.headline;
  const ahead = unit.band[0].map((_, index, all) => unit.now + (unit.reach * index) / (all.length - 1));
  const [x, xTicks, , latest] = axis([...unit.times, unit.now, unit.now + unit.reach], LEFT, RIGHT);
  const [y, yTicks, lowest, highest] = axis([...unit.values, unit.threshold, ...unit.band[1]], BOTTOM, TOP);
  for (const tick of xTicks) {
    add("line", { x1: x(tick), x2: x(tick), y1: TOP, y2: BOTTOM, stroke: "#eee" });
    add("text", { x: x(tick), y: BOTTOM + 16, "text-anchor": "middle" }, tick);
  }
  for (const tick of yTicks) {
    add("line", { x1: LEFT, x2: RIGHT, y1: y(tick), y2: y(tick), stroke: "#eee" });
    add("text", { x: LEFT - 6, y: y(tick) + 4, "text-anchor": "end" }, tick);
  }
  add("text", { x: (LEFT + RIGHT) / 2, y: BOTTOM + 38, "text-anchor": "middle" }, timeLabel);
  add("text", { x: LEFT, y: TOP - 10 }, valueLabel);

  const inside = (value) => Math.min(Math.max(value, lowest), highest);
  const [low, middle, high] = unit.band.map((curve) =>
    curve.flatMap((value, index) => (value === null ? [] : [`${x(ahead[index])},${y(inside(value))}`])),
  );
  add("polygon", { points: [...low, ...high.reverse()].join(" "), fill: "#0072b2", "fill-opacity": 0.18 });
  add("polyline", { points: middle.join(" "), fill: "none", stroke: "#0072b2", "stroke-dasharray": "2 3" });
  const level = unit.threshold === null ? BOTTOM - 8 : y(unit.threshold);
  if (unit.threshold !== null) {
    add("line", { x1: LEFT, x2: RIGHT, y1: level, y2: level, stroke: "#d55e00", "stroke-dasharray": "6 4" });
  }
  if (unit.reach > 0) {
    const [early, median, late] = unit.life.map((life) => x(Math.min(unit.now + (life ?? Infinity), latest)));
    add("line", { x1: early, x2: late, y1: level, y2: level, stroke: "#e69f00", "stroke-width": 7 });
    if (median < RIGHT) add("line", { x1: median, x2: median, y1: level - 8, y2: level + 8, stroke: "#222" });
  }
  unit.times.forEach((time, index) => add("circle", { cx: x(time), cy: y(unit.values[index]), r: 2.5, fill: "#222" }));
}

function list() {
  const wanted = find.value.trim().toLowerCase();
  const named = (unit) => unit.name.toLowerCase();
  const matches = units.filter((unit) => named(unit).includes(wanted));
  matches.sort((one, other) => (named(other) === wanted) - (named(one) === wanted));
  const buttons = matches.slice(0, MOST_LISTED).map((unit) => {
    const button = Object.assign(document.createElement("button"), { textContent: unit.name });
    button.onclick = () => {
      for (const each of buttons) each.setAttribute("aria-pressed", each === button);
      draw(unit);
    };
    return button;
  });
  const rest = matches.length - buttons.length;
  found.replaceChildren(...buttons, matches.length ? (rest ? `and ${rest} more` : "") : "No unit has such a name.");
  buttons[0]?.click();
}

find.oninput = list;
list();

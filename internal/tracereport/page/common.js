"use strict";
// Text from the trace goes only into textContent or onto a canvas.

const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const color = (name) => getComputedStyle(document.documentElement).getPropertyValue("--" + name).trim();
const highest = (list, of) => list.reduce((most, item) => Math.max(most, of(item)), 0);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function scaled(value, step, units, digits = 3) {
  let unit = 0;
  for (; unit + 1 < units.length && Math.abs(value) >= step; unit++) value /= step;
  return `${value >= 1000 ? Math.round(value) : Number(value.toPrecision(digits))} ${units[unit]}`;
}
const bytes = (n) => scaled(n, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
const time = (ns, digits) => scaled(ns, 1000, ["ns", "µs", "ms", "s"], digits);
const whole = (n) => Math.round(n).toLocaleString("en");

// surface sizes a canvas for the screen's pixels and returns it cleared.
function surface(canvas, height) {
  canvas.style.height = height + "px";
  const width = canvas.clientWidth;
  const density = devicePixelRatio;
  canvas.width = width * density;
  canvas.height = height * density;
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width };
}

function label(pen, text, x, y, { align = "left", ink = color("muted"), room, halo } = {}) {
  pen.textAlign = align;
  pen.fillStyle = ink;
  if (room !== undefined && pen.measureText(text).width > room) {
    while (text.length > 1 && pen.measureText(text + "…").width > room) text = text.slice(0, -1);
    text += "…";
  }
  if (halo) { // keeps lines out of the text
    Object.assign(pen, { strokeStyle: color("card"), lineWidth: 5, lineJoin: "round" });
    pen.strokeText(text, x, y);
  }
  pen.fillText(text, x, y);
}

function legend(element, entries) {
  element.replaceChildren(...entries.map(([fill, text]) => {
    const item = document.createElement("span");
    const swatch = document.createElement("i");
    swatch.style.background = fill;
    item.append(swatch, text);
    return item;
  }));
}

// explain shows what describe says of the point under the pointer.
function explain(canvas, describe) {
  const tip = $("tip");
  canvas.addEventListener("pointermove", (event) => {
    const text = describe(event.offsetX, event.offsetY);
    tip.hidden = !text;
    if (!text) return;
    tip.textContent = text;
    tip.style.left = "0";
    tip.style.left = clamp(event.clientX + 14, 0, innerWidth - tip.offsetWidth - 20) + "px";
    tip.style.top = Math.min(event.clientY + 14, innerHeight - tip.offsetHeight - 4) + "px";
  });
  canvas.addEventListener("pointerleave", () => { tip.hidden = true; });
}

// onChange draws again when the window or its colours change.
function onChange(draw) {
  addEventListener("resize", draw);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
}

for (const button of document.querySelectorAll(".all-rows")) {
  button.addEventListener("click", () => {
    button.parentElement.querySelector("tbody[hidden]").hidden = false;
    button.remove();
  });
}

"use strict";
// Stacked bars of the time that each class was active.

const SCALE_STEPS_S = [1, 60, 3600].flatMap((unit) => [1, 1.5, 2, 3, 4, 6, 8, 10, 12, 15, 20, 30, 45].map((count) => count * unit));
const TICK_PX = 62, MOST_NAMED = 20;

// `series` pairs each label with its seconds in each bar. `bars` have a `tick` and a `title`, and may be
// `isChosen`. With `onPick` a bar can be chosen, by its number.
function drawChart(chart, legend, bars, series, onPick) {
  const heard = series.filter(([, seconds]) => seconds.some(Boolean)).sort(([, a], [, b]) => sum(b) - sum(a));
  const named = heard.length > MOST_NAMED + 1 ? heard.slice(0, MOST_NAMED) : heard, rest = heard.slice(named.length);
  const parts = named.map(([name, seconds]) => ({ name, seconds, colour: colourOf(name) }));
  if (rest.length) {
    const name = `${numeral(rest.length)} other classes`;
    parts.push({ name, seconds: bars.map((_, bar) => sum(rest.map(([, own]) => own[bar]))), colour: GREY });
  }
  const half = Math.max(...bars.map((_, bar) => sum(parts.map(({ seconds }) => seconds[bar])))) / 2;
  const top = 2 * (SCALE_STEPS_S.find((step) => step >= half) ?? Math.ceil(half / 36000) * 36000);

  const stacks = bars.map(({ title, isChosen }, bar) => {
    const own = parts.filter(({ seconds }) => seconds[bar]);
    const words = `${title}: ${own.map(({ name, seconds }) => `${name} ${duration(seconds[bar])}`).join(", ") || "nothing"}`;
    const stack = element("div", { className: isChosen ? "stack chosen" : "stack", title: words, role: "img", ariaLabel: words }, ...own.map(({ seconds, colour }) => {
      const part = painted(element("div"), colour);
      part.style.height = `${(100 * seconds[bar]) / top}%`;
      return part;
    }));
    if (!onPick || !own.length) return stack;
    return Object.assign(stack, { role: "button", tabIndex: 0, onclick: () => onPick(bar), onkeydown(press) {
      if (press.key !== "Enter" && press.key !== " ") return;
      press.preventDefault();
      press.stopPropagation();
      onPick(bar);
    } });
  });
  const room = Math.max(2, Math.floor((chart.clientWidth - 50) / TICK_PX));
  const stride = [1, 2, 3, 4, 6, 12, 24, 48].find((each) => each * room >= bars.length) ?? Math.ceil(bars.length / room);
  const first = Math.max(0, bars.findIndex(({ beginsDay }) => beginsDay));
  const ticks = bars.flatMap(({ tick }, bar) => {
    if ((bar - first) % stride || bar + stride / 2 > bars.length) return [];
    const mark = element("span", {}, tick);
    mark.style.left = `${(100 * bar) / bars.length}%`;
    return [mark];
  });
  chart.className = "chart";
  redraw(chart, [
    element("div", { className: "scale" }, ...[duration(top), duration(top / 2), "0"].map((text) => element("span", {}, text))),
    element("div", { className: "bars" }, ...stacks),
    element("div", { className: "ticks" }, ...ticks),
  ]);
  legend.className = "legend";
  legend.replaceChildren(...parts.map(({ name, seconds, colour }) =>
    element("span", {}, painted(element("span", { className: "swatch" }), colour), element("bdi", {}, name), " ", element("small", {}, duration(sum(seconds))))));
}

// Hours or days between these times, in the reader's zone. Among hours, midnight's tick is the date.
function barsBetween(edgesMs) {
  const byDay = edgesMs[1] - edgesMs[0] > 2 * 3600e3;
  return edgesMs.slice(0, -1).map((ms) => {
    const beginsDay = !byDay && new Date(ms).getHours() === 0;
    return { beginsDay, tick: byDay || beginsDay ? asDay(ms) : asHour(ms), title: byDay ? asDate(ms) : `${asDate(ms)}, ${asHour(ms)}` };
  });
}

// Adds a span's seconds to the bars that it crosses. Each lasts `barS`, and `barOf` may wrap them.
function addSpan(seconds, from, until, barS, barOf = (bar) => bar) {
  for (let bar = Math.floor(from / barS); bar * barS < until; bar++) {
    if (barOf(bar) in seconds) seconds[barOf(bar)] += Math.min(until, (bar + 1) * barS) - Math.max(from, bar * barS);
  }
}

"use strict";
// What stays in view at the foot of a page: the outcome of the last change, with its Undo, and the player.

const DOUBLE_CLICK_MS = 500, DOUBLE_CLICK_PX = 30;
const dock = document.body.appendChild(element("aside", { id: "dock", ariaLabel: "Notices" }));
const outcome = dock.appendChild(element("div", { id: "outcome", className: "row", role: "status" }));
// The page makes room, so that the dock covers nothing for good.
new ResizeObserver(() => document.documentElement.style.setProperty("--dock", `${dock.offsetHeight}px`)).observe(dock);

// `actions` are by their buttons' names. Without words it clears the notice.
function tell(words = "", actions = {}, tone = "") {
  outcome.className = `row ${tone}`;
  const buttons = Object.entries(actions).map(([name, action]) => element("button", { className: "once", onclick() { tell(); action(); } }, name));
  const close = element("button", { ariaLabel: "Close", onclick: () => tell() }, "×");
  outcome.replaceChildren(...(words ? [element("span", { className: "grow" }, words), ...buttons, close] : []));
}

// Makes a change that a person asked for. `change` may give `{ done, undo }`: what to say, and its opposite.
async function act(change, what = "That") {
  tell("Saving…");
  try {
    const { done, undo } = (await change()) ?? {};
    tell(done, undo ? { Undo: () => act(undo, "The undo") } : {});
  } catch (error) {
    if (error.status < 500) return tell(`${what} was not saved. ${error.message}`, {}, "bad");
    // Without an answer, nobody knows whether the change arrived.
    const words = `${what} ${error.status ? "was not" : "may not have been"} saved.`;
    tell(`${words} ${error.message}`, { "Try again": () => act(change, what) }, "bad");
    const said = outcome.firstChild;
    addEventListener("linkchange", function forgetCause() {
      if (link.isStale) return;
      said.textContent = words;
      removeEventListener("linkchange", forgetCause);
    });
  }
}

// The second half of a double click or tap is dropped, whichever button of the class `once` it lands on.
let lastClick;
addEventListener("click", (click) => {
  if (!click.detail || !click.target.closest(".once")) return;
  const isSecond = click.timeStamp - lastClick?.timeStamp < DOUBLE_CLICK_MS && Math.hypot(click.x - lastClick.x, click.y - lastClick.y) < DOUBLE_CLICK_PX;
  if (!isSecond) return void (lastClick = click);
  click.preventDefault();
  click.stopPropagation();
}, true);

// Plays one clip at a time, and says which. `onChange` is called when it starts or stops.
class ClipPlayer {
  constructor(onChange = () => {}) {
    this.caption = element("span", { id: "playing", className: "grow" });
    this.audio = element("audio", { id: "player", controls: true, onplay: onChange, onpause: onChange, onemptied: onChange });
    this.audio.onerror = () => {
      this.caption.append(element("span", { className: "lost" }, " cannot be played. Earmark does not answer, or the clip was deleted."));
      this.audio.pause();
    };
    const close = element("button", { ariaLabel: "Close the player", onclick: () => { this.audio.pause(); this.bar.hidden = true; } }, "×");
    this.bar = dock.appendChild(element("div", { className: "row", hidden: true }, this.caption, close, this.audio));
  }

  isPlaying(url) { return this.url === url && !this.audio.paused; }

  // A second press stops it.
  toggle(url, caption) {
    if (this.isPlaying(url)) return this.audio.pause();
    this.audio.src = this.url = url;
    this.caption.textContent = caption;
    this.bar.hidden = false;
    // A failure to load is reported by `onerror`, and being interrupted is no failure.
    this.audio.play().catch(() => {});
  }
}

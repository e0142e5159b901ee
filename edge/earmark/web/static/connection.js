"use strict";
// Requests, and what the page says of its connection: in `#link`, in the tab's title, and by the
// body's class `stale`, which greys whatever has the class `current`.

const PATIENCE_MS = 3000, TIMEOUT_MS = 30000;

const link = {
  title: document.title,
  faults: new Map(),  // by follower: why its last request failed
  trouble: "",
  onSignedOut: () => location.reload(),
  get isStale() { return this.faults.size > 0; },

  // The server answers, but it reports something that must be seen wherever one has scrolled.
  report(trouble, title = this.title) {
    Object.assign(this, { trouble, title });
    this.draw();
  },

  note(follower, fault) {
    const wasStale = this.isStale;
    if (fault) this.faults.set(follower, fault);
    else this.faults.delete(follower);
    this.draw();
    if (wasStale !== this.isStale) dispatchEvent(new Event("linkchange"));
  },

  draw() {
    const [fault] = this.faults.values(), words = fault ? `Out of date: ${fault}` : this.trouble;
    if ($("link").title !== (words || "Live")) Object.assign($("link"), { className: words ? "lost" : "quiet", textContent: words || "Live", title: words || "Live" });
    document.title = words ? `⚠ ${fault ? "Out of date" : words} · ${this.title}` : this.title;
    document.body.classList.toggle("stale", this.isStale);
  },
};

// A frame that gets no cookies is given a key. It must not stay in the address, which people copy and print.
const frameKey = new URLSearchParams(location.search).get("frame-key");
const keyHeader = frameKey ? { "Frame-Key": encodeURIComponent(frameKey) } : {};
if (frameKey) {
  const plain = new URL(location);
  plain.searchParams.delete("frame-key");
  history.replaceState(null, "", plain);
}

// login.js uses it on the next visit.
function keepFrameKey(isKept) {
  const name = `frame key ${location.pathname}`;
  try {
    if (frameKey && isKept) localStorage.setItem(name, frameKey);
    else localStorage.removeItem(name);
  } catch { /* The token is then asked for on each visit. */ }
}

async function faultOf(response) {
  if (response.status === 401) link.onSignedOut();
  const said = await response.json().catch(() => ({}));
  return Object.assign(new Error(said.error ?? `Earmark answered with the error ${response.status}.`), { status: response.status });
}

// With a body it is a change. An error without a `status` is one of the connection.
async function ask(path, body) {
  const change = body !== undefined && { method: "POST", headers: { ...keyHeader, "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const unanswered = () => { throw new Error("Earmark does not answer."); };
  const response = await fetch(path, { headers: keyHeader, ...change, signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(unanswered);
  if (!response.ok) throw await faultOf(response);
  if (response.headers.has("Signed-In") && !$("sign-out")) {
    keepFrameKey(true);
    const onsubmit = () => keepFrameKey(false);
    $("link").after(element("form", { id: "sign-out", method: "post", action: "sign-out", onsubmit }, element("button", {}, "Sign out")));
  }
  return response.json().catch(unanswered);
}

// Asks again a while after each answer, so a slow link never piles up requests, and draws what has
// changed. `pathOf` gives nothing while no answer is wanted. Returns a function that asks at once,
// and draws even the same answer, since the page may have shown a change of its own meanwhile.
// An answer that takes longer than `patienceMs` makes the page stale until it comes.
function follow(pathOf, draw, everyMs, { patienceMs = PATIENCE_MS, evenHidden = false } = {}) {
  let timer, overdue, shown, turn = 0;
  async function load() {
    clearTimeout(timer);
    const own = ++turn, path = pathOf();
    let fault = "";
    try {
      if (!path || (document.hidden && shown && !evenHidden)) return;
      overdue ??= setTimeout(() => link.note(load, "Earmark does not answer."), patienceMs);
      const answer = await ask(path), text = path + JSON.stringify(answer);
      if (own === turn && shown !== (shown = text)) await draw(answer, path);
    } catch (error) {
      fault = error.message;
      shown = undefined;
    } finally {
      if (own === turn) {
        overdue = clearTimeout(overdue);
        if (path || link.faults.has(load)) link.note(load, fault);
        timer = setTimeout(load, fault ? Math.min(everyMs, PATIENCE_MS) : everyMs);
      }
    }
  }
  function loadAfresh() {
    shown = undefined;
    return load();
  }
  addEventListener("visibilitychange", () => document.hidden || load());
  return loadAfresh;
}

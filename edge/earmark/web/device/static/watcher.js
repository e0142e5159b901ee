"use strict";
// A worker that asks the device for urgent sounds. In a background tab, the page's own timers run only once a minute.

const EVERY_MS = 1000, TIMEOUT_MS = 4000;
let after = "";

async function watch() {
  const askedMs = Date.now();
  try {
    const response = await fetch(`../api/urgent?after=${after}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) throw new Error(response.statusText);
    const news = await response.json();
    after = news.next;
    postMessage({ news });
  } catch {
    // A computer that slept through a request has not waited for it all that time.
    postMessage({ unansweredMs: EVERY_MS + Math.min(Date.now() - askedMs, TIMEOUT_MS) });
  }
  setTimeout(watch, EVERY_MS);
}

watch();

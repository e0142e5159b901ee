"use strict";
// A worker that asks the device for urgent sounds. In a background tab, the page's own timers run only once a minute.

const EVERY_MS = 1000, TIMEOUT_MS = 4000;

async function watch(after, headers) {
  const askedMs = Date.now();
  try {
    const response = await fetch(`../api/urgent?after=${after}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (response.status === 401) postMessage({ isSignedOut: true });
    else if (!response.ok) throw new Error(response.statusText);
    else {
      const news = await response.json();
      after = news.next;
      postMessage({ news });
    }
  } catch {
    // A computer that slept through a request has not waited for it all that time.
    postMessage({ unansweredMs: EVERY_MS + Math.min(Date.now() - askedMs, TIMEOUT_MS) });
  }
  setTimeout(watch, EVERY_MS, after, headers);
}

onmessage = ({ data }) => watch(data.after, data.headers);

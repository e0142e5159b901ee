"use strict";
// The service worker, without which Android shows no notification. It handles no request.

addEventListener("notificationclick", (click) => {
  click.notification.close();
  const page = new URL("..", location).href;
  click.waitUntil(clients.matchAll({ type: "window", includeUncontrolled: true }).then((windows) =>
    windows.find(({ url }) => url.startsWith(page))?.focus() ?? clients.openWindow(page)));
});

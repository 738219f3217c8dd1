// Next.js keeps no access log.
require("node:diagnostics_channel").subscribe("http.server.request.start", ({ request }) =>
  console.log(`"${request.method} ${request.url} "`),
);

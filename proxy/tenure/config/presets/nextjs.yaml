# Next.js, as run by `next start` or its standalone server.
caching:
  # Static pages claim a year, and Next.js sends no purge when one is revalidated or deployed.
  max_freshness: 1m
  error_grace: 1h
  force_grace: true  # Pages have s-maxage.
  compress: true

  # The first two are draft mode's. Middleware can guard a static page by any cookie, and the page
  # still says that it may be shared. So every other cookie bypasses too, except those of analytics.
  bypass_cookies: [__prerender_bypass, __next_preview_data, "*"]
  drop_cookies: [$tracking]
  bypass_headers:
    - Authorization
    - X-Prerender-Revalidate  # These change the answer without a Vary, in some versions.
    - X-Middleware-Prefetch
    - X-Middleware-Subrequest
    - X-Now-Route-Matches

  # One URL has both HTML and the router's data. Vary says so, unless the project replaces it.
  # The _rsc parameter is a hash of these fields, and must stay in the key.
  key_headers:
    - RSC
    - Next-Router-State-Tree
    - Next-Router-Prefetch
    - Next-Router-Segment-Prefetch
    - Next-Url
    - X-Nextjs-Data
  ignore_query: [$tracking]

  rules:
    # These files have a hash in their names, and are the same for everybody.
    - {path: "*/_next/static/*", max_freshness: null, bypass_cookies: [], no_store_cookies: ["*"]}

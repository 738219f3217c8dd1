# One site, with the embedded store. Try it: tenure serve --config config/single-site.yaml

listen: 127.0.0.1:8080            # 0.0.0.0:8080 takes clients from other machines

cache:
  capacity: 1GiB                  # the hard limit

publishers:
  site:                           # with no `hosts`, it takes every host
    origins: ["http://127.0.0.1:9000"]
    caching:
      error_grace: 1h             # serve stale copies while the origin is down
      ignore_query: [$tracking]   # utm_*, fbclid, gclid and their like
      rules:
        - path: /static/
          default_freshness: 1d   # only where the origin states no freshness
        - path: /admin/
          bypass: true

# WordPress on the same machine, with a purge plug-in made for Varnish.

purge:
  allow: [127.0.0.1, "::1"]       # with another proxy on this machine, read docs/purging.md first

publishers:
  blog:
    hosts: [blog.example]
    origins: ["http://127.0.0.1:9000"]
    preset: wordpress             # `tenure check --show` prints what it sets

# The config of `tenure demo`, which adds each publisher's origin when it has a port.
# Browsers and curl take any name under .localhost for this machine.
cache: {capacity: 6MiB}
classes:
  gold: {weight: 4}
  silver: {weight: 2}
  bronze: {weight: 1}
publishers:
  news: {hosts: [news.localhost, localhost, 127.0.0.1], class: gold}
  shop: {hosts: [shop.localhost], class: silver, target_hit_ratio: 45%}
  blog: {hosts: [blog.localhost], class: bronze, min_share: 20%}

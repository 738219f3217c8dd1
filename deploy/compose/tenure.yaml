# The config of docker-compose.yml. After an edit: docker compose exec tenure sh -c 'kill -HUP 1'

workers: 2
admin: {listen: "0.0.0.0:8081"}
redis: {url: "redis://redis:6379/0"}
cache: {capacity: 6MiB}           # about a seventh of what the visitors ask for

classes:
  gold: {weight: 4}

publishers:
  news:
    hosts: [news.localhost, localhost, 127.0.0.1]
    origins: ["http://origin:9000"]
    class: gold
    max_share: 60%
  shop:
    hosts: [shop.localhost]
    origins: ["http://origin:9000"]
    target_hit_ratio: 45%
  blog:
    hosts: [blog.localhost]
    origins: ["http://origin:9000"]
    min_share: 25%

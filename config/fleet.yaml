# One of several nodes behind a load balancer. Nodes on the same Redis are one cache.
# Secrets come from the environment: TENURE_ADMIN_TOKEN, and TENURE_REDIS_PASSWORD if Redis has one.

listen: 0.0.0.0:8080

admin:
  listen: 0.0.0.0:8081            # not loopback, so it needs the token

clients:
  trusted_proxies: [10.0.0.0/24]  # the balancers, whose X-Forwarded-* headers are believed

redis:
  url: redis://redis.internal:6379/0

cache:
  capacity: 16GiB                 # of the whole fleet
  hot_tier: 256MiB                # in each worker

publishers:
  shop:
    hosts: [shop.example]
    origins: ["http://app-1.internal:8000", "http://app-2.internal:8000"]

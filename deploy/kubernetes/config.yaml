apiVersion: v1
kind: ConfigMap
metadata:
  name: tenure
data:
  tenure.yaml: |
    listen: 0.0.0.0:8080
    admin: {listen: "0.0.0.0:8081"}
    workers: 1                      # add pods instead: `auto` does not see a CPU limit
    redis: {url: "redis://tenure-redis:6379/0"}
    cache:
      capacity: 1GiB                # of all pods together; keep it below maxmemory in redis.yaml
    clients:
      trusted_proxies: []           # the network of your ingress controller's pods
    publishers:
      site:
        origins: ["http://my-site:80"]

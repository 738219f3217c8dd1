# One Redis that keeps nothing on disk. While it restarts, the origins take all the traffic.
# If they cannot, leave this file out and point redis.url at Sentinel or a cluster.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tenure-redis
spec:
  replicas: 1
  # Two at once would be two caches, and a purge would reach only one.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: tenure-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tenure-redis}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.4-alpine
          command: [redis-server]
          args:
            - --requirepass
            - $(REDIS_PASSWORD)
            - --save
            - ""
            - --maxmemory
            - 2gb
            - --maxmemory-policy
            - noeviction
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: tenure, key: redis-password}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          livenessProbe:
            # Any answer will do, and one that asks for the password is an answer.
            exec: {command: [redis-cli, ping]}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 3Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: tenure-redis
spec:
  selector: {app.kubernetes.io/name: tenure-redis}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tenure-redis
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: tenure-redis}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: tenure}
      ports:
        - {port: redis}

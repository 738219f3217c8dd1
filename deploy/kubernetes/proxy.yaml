apiVersion: apps/v1
kind: Deployment
metadata:
  name: tenure
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: tenure}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tenure}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The preStop pause, clients.drain_timeout, and 15 s more.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tenure}
      containers:
        - name: tenure
          # Build deploy/Dockerfile, push it to your registry, and name it here.
          image: registry.example/tenure:0.1.0
          args: [serve]
          env:
            - {name: TENURE_CONFIG, value: /etc/tenure/tenure.yaml}
            - name: TENURE_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: tenure, key: admin-token}
            - name: TENURE_REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: tenure, key: redis-password}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8081}
          # No probe depends on Redis: without it, pods answer from the origins.
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # Connections still arrive for a moment after a pod has left the service.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/tenure, readOnly: true}
            - {name: spool, mountPath: /tmp}
            - {name: state, mountPath: /var/lib/tenure}
      volumes:
        - name: config
          configMap: {name: tenure}
        - name: spool
          emptyDir: {}
        - name: state
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: tenure
spec:
  selector: {app.kubernetes.io/name: tenure}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# Headless, because Prometheus must scrape each pod, ready or not.
apiVersion: v1
kind: Service
metadata:
  name: tenure-admin
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: tenure}
  ports:
    - {name: admin, port: 8081, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tenure
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tenure}

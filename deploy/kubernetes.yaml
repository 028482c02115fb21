# Set the image and the brokers, then: kubectl apply -f deploy/kubernetes.yaml
apiVersion: v1
kind: Service
metadata:
  name: ocp-stream
spec:
  clusterIP: None
  selector:
    app: ocp-stream
  ports:
    - name: metrics
      port: 9464
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ocp-stream
spec:
  serviceName: ocp-stream
  # A second replica would be refused. Set OCP_STREAM_PROCESSES for more cores, or see
  # kubernetes-cluster.yaml for more machines.
  replicas: 1
  selector:
    matchLabels:
      app: ocp-stream
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 5Gi
  template:
    metadata:
      labels:
        app: ocp-stream
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
      containers:
        - name: ocp-stream
          image: ocp-stream:0.3.0
          env:
            - {name: OCP_STREAM_INPUTS, value: "kafka://kafka:9092/forecasts"}
            - {name: OCP_STREAM_INTERVALS, value: "kafka://kafka:9092/intervals"}
            - {name: OCP_STREAM_ALARMS, value: "kafka://kafka:9092/alarms"}
            - {name: OCP_STREAM_ERRORS, value: "kafka://kafka:9092/errors"}
            - {name: OCP_STREAM_STATE, value: /data/state}
            - {name: OCP_STREAM_METRICS_HOST, value: 0.0.0.0}
            - {name: OCP_STREAM_METRICS_PORT, value: "9464"}
          ports:
            - name: metrics
              containerPort: 9464
          volumeMounts:
            - name: data
              mountPath: /data
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          # While it loads its state, or compiles what the image lacks, it is alive but not ready.
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 10
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 9

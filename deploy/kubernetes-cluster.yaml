# A cluster of three machines that publishes exactly once. Set the image, the brokers and a storage
# class that many nodes can write to, then:
#   openssl rand -hex 32 | kubectl create secret generic ocp-stream --from-file=secret=/dev/stdin
#   kubectl apply -f deploy/kubernetes-cluster.yaml
# To resize it, scale it to 0, and then change replicas and OCP_STREAM_ADDRESSES together.
apiVersion: v1
kind: Service
metadata:
  name: ocp-stream
spec:
  clusterIP: None
  # No process is ready before it has found the others.
  publishNotReadyAddresses: true
  selector:
    app: ocp-stream
  ports:
    - {name: cluster, port: 2101}
    - {name: metrics, port: 9464}
---
# Whoever can reach the cluster's port can make a start fail, and its traffic is not encrypted.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ocp-stream
spec:
  podSelector:
    matchLabels:
      app: ocp-stream
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app: ocp-stream
      ports:
        - port: 2101
    - ports:
        - port: 9464
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ocp-stream
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 20Gi
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ocp-stream
spec:
  serviceName: ocp-stream
  replicas: 3
  # The processes wait for each other, and must all be of one version: delete the pods together.
  podManagementPolicy: Parallel
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels:
      app: ocp-stream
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
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: ocp-stream
        - name: secret
          secret:
            secretName: ocp-stream
            defaultMode: 0440
      containers:
        - name: ocp-stream
          image: ocp-stream:0.3.0
          env:
            - {name: OCP_STREAM_INPUTS, value: "kafka://kafka:9092/forecasts"}
            - {name: OCP_STREAM_INTERVALS, value: "kafka://kafka:9092/intervals"}
            - {name: OCP_STREAM_ALARMS, value: "kafka://kafka:9092/alarms"}
            - {name: OCP_STREAM_ERRORS, value: "kafka://kafka:9092/errors"}
            - {name: OCP_STREAM_STATE, value: /data/state}
            - {name: OCP_STREAM_EXACTLY_ONCE, value: "true"}
            - {name: OCP_STREAM_METRICS_HOST, value: 0.0.0.0}
            - {name: OCP_STREAM_METRICS_PORT, value: "9464"}
            - {name: OCP_STREAM_SECRET_FILE, value: /etc/ocp-stream/secret}
            - name: OCP_STREAM_ADDRESSES
              value: ocp-stream-0.ocp-stream:2101,ocp-stream-1.ocp-stream:2101,ocp-stream-2.ocp-stream:2101
            - name: OCP_STREAM_PROCESS_ID
              valueFrom:
                fieldRef:
                  # Kubernetes sets this label from version 1.28 on.
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          ports:
            - {name: cluster, containerPort: 2101}
            - {name: metrics, containerPort: 9464}
          volumeMounts:
            - name: data
              mountPath: /data
            - name: secret
              mountPath: /etc/ocp-stream
              readOnly: true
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

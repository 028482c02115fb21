# docker compose -f deploy/compose.yaml up --build, then open http://localhost:3000
name: ocp-stream

x-image: &image
  build:
    context: ..
    dockerfile: deploy/Dockerfile

services:
  kafka:
    image: apache/kafka:4.1.2
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_NUM_PARTITIONS: 3
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      # Also makes the input topic, which the service refuses to start without.
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --create --if-not-exists --topic forecasts
      interval: 15s
      timeout: 30s
      retries: 10

  ocp-stream:
    <<: *image
    environment:
      OCP_STREAM_INPUTS: kafka://kafka:9092/forecasts
      OCP_STREAM_INTERVALS: kafka://kafka:9092/intervals
      OCP_STREAM_ALARMS: kafka://kafka:9092/alarms
      OCP_STREAM_ERRORS: kafka://kafka:9092/errors
      OCP_STREAM_PAGES: http://alertmanager:9093
      OCP_STREAM_STATE: /data/state
      OCP_STREAM_METRICS_HOST: 0.0.0.0
      OCP_STREAM_METRICS_PORT: 9464
    volumes:
      - state:/data
    restart: on-failure
    stop_grace_period: 60s
    depends_on:
      kafka:
        condition: service_healthy

  producer:
    <<: *image
    entrypoint: [python, /opt/sample_producer.py]
    command: ["kafka://kafka:9092/forecasts", --steps, "1200", --pause, "1"]
    depends_on:
      kafka:
        condition: service_healthy

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
    ports:
      - 127.0.0.1:9090:9090

  alertmanager:
    image: prom/alertmanager:v0.28.1
    command: [--config.file=/etc/alertmanager/alertmanager.yml, --storage.path=/alertmanager, --cluster.listen-address=]
    volumes:
      - ./alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
    ports:
      - 127.0.0.1:9093:9093

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/ocp-stream.json
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/ocp-stream.yml:ro
      - ./grafana/dashboard.json:/etc/dashboards/ocp-stream.json:ro
    ports:
      - 127.0.0.1:3000:3000

volumes:
  kafka:
  state:

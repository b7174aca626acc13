# Kafka and Flink on one machine. From this folder:
#   docker compose up --build --detach
#   docker compose run --build --rm submit
# Write records to the topic "trips" at localhost:29092. Flink's console is at localhost:8081.
name: beam-fkc

x-flink: &flink
  image: flink:2.0.1-java17
  restart: unless-stopped
  volumes: [flink-data:/flink-data]
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      taskmanager.numberOfTaskSlots: 2
      taskmanager.memory.process.size: 3g
      taskmanager.memory.managed.fraction: 0
      parallelism.default: 2
      execution.checkpointing.savepoint-dir: file:///flink-data/savepoints

services:
  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:29092:29092"]
    volumes: [kafka-data:/var/lib/kafka/data]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:9092,CONTROLLER://:9093,OUTSIDE://:29092
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,OUTSIDE://localhost:29092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT,OUTSIDE:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_NUM_PARTITIONS: 2
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    healthcheck:
      # Healthy once the input topic exists.
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --create --if-not-exists --topic trips
      interval: 15s
      timeout: 15s
      retries: 8

  # A new volume belongs to root, and Flink runs as the user 9999.
  volume:
    image: flink:2.0.1-java17
    volumes: [flink-data:/flink-data]
    entrypoint: [chown, "9999:9999", /flink-data]

  jobmanager:
    <<: *flink
    command: jobmanager
    depends_on:
      volume: {condition: service_completed_successfully}
    ports: ["127.0.0.1:8081:8081"]

  taskmanager:
    <<: *flink
    command: taskmanager
    depends_on: [jobmanager]

  # A TaskManager and its Python workers find each other on localhost.
  workers:
    image: beam-fkc-worker:0.1.0
    pull_policy: never
    build: {context: ../.., dockerfile: deploy/worker/Dockerfile}
    restart: unless-stopped
    command: --worker_pool
    volumes: [flink-data:/flink-data]  # for dead letters
    network_mode: service:taskmanager
    depends_on:
      taskmanager: {condition: service_started, restart: true}

  submit:
    image: beam-fkc-submit:0.1.0
    pull_policy: never
    build: {context: ../.., dockerfile: deploy/flink/Dockerfile}
    profiles: [submit]
    depends_on:
      workers: {condition: service_started}
      kafka: {condition: service_healthy}
    volumes: [./trip.avsc:/job/trip.avsc:ro]
    command: >-
      run kafka://kafka:9092/trips --framing plain --schema /job/trip.avsc
      --features lat,lon --group base --time ts --quota north=2 --quota south=1
      --window 24h --every 1h --output kafka://kafka:9092/summaries
      --flink jobmanager:8081 --checkpoints /flink-data/trips
      --environment_type=EXTERNAL --environment_config=localhost:50000

volumes:
  flink-data:
  kafka-data:

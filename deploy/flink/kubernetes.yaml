# A session cluster for the Flink Kubernetes operator, and a Job that submits the pipeline to it.
# Push the two images to your registry and name them here, set the brokers and the flags, and then:
#   kubectl create configmap beam-fkc-schema --from-file deploy/flink/trip.avsc
#   kubectl apply --filename deploy/flink/kubernetes.yaml
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: beam-fkc-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 20Gi}
---
# The worker pool's port 50000 starts workers for whoever asks, and Beam's ports on a TaskManager
# have no login either. So only the cluster's own pods may reach them. The network plugin must
# enforce policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: beam-fkc-taskmanagers
spec:
  podSelector:
    matchLabels: {app: beam-fkc, component: taskmanager}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: beam-fkc}
---
apiVersion: flink.apache.org/v1beta1
kind: FlinkDeployment
metadata:
  name: beam-fkc
spec:
  image: flink:2.0.1-java17
  flinkVersion: v2_0
  serviceAccount: flink
  flinkConfiguration:
    taskmanager.numberOfTaskSlots: "2"
    taskmanager.memory.managed.fraction: "0"  # only RocksDB would use it
    parallelism.default: "2"
    execution.checkpointing.savepoint-dir: file:///flink-data/savepoints
    high-availability.type: kubernetes
    high-availability.storageDir: file:///flink-data/ha
  podTemplate:
    spec:
      securityContext: {fsGroup: 9999}  # the image's user "flink"
      containers:
        - name: flink-main-container
          volumeMounts: [{name: data, mountPath: /flink-data}]
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: beam-fkc-data}
  jobManager:
    resource: {cpu: 1, memory: 2048m}
  taskManager:
    resource: {cpu: 1, memory: 3072m}
    podTemplate:
      spec:
        containers:
          # The operator merges this list with the one above by position.
          - name: flink-main-container
          - name: workers
            image: beam-fkc-worker:0.1.0
            args: [--worker_pool]
            volumeMounts: [{name: data, mountPath: /flink-data}]  # for dead letters
            readinessProbe:
              tcpSocket: {port: 50000}
            resources:
              requests: {cpu: "1", memory: 2Gi}
              limits: {memory: 2Gi}
---
# The pod follows the job until it ends. Deleting it leaves the job running in Flink.
apiVersion: batch/v1
kind: Job
metadata:
  name: beam-fkc-submit
spec:
  backoffLimit: 0  # a second try would start a second job
  template:
    spec:
      restartPolicy: Never
      initContainers:
        - name: await-flink
          image: flink:2.0.1-java17
          command: [bash, -c, "until (</dev/tcp/beam-fkc-rest/8081); do sleep 5; done"]
      containers:
        - name: submit
          image: beam-fkc-submit:0.1.0
          args:
            - run
            - kafka://kafka:9092/trips
            - --framing=plain
            - --schema=/job/trip.avsc
            - --features=lat,lon
            - --group=base
            - --time=ts
            - --quota=north=2
            - --quota=south=1
            - --window=24h
            - --every=1h
            - --output=kafka://kafka:9092/summaries
            - --flink=beam-fkc-rest:8081
            - --checkpoints=/flink-data/trips
            - --environment_type=EXTERNAL
            - --environment_config=localhost:50000
          volumeMounts: [{name: schema, mountPath: /job}]
      volumes:
        - name: schema
          configMap: {name: beam-fkc-schema}

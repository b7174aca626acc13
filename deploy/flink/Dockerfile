# The image that submits jobs: the worker's, with a JDK and Beam's jars. The cluster runs Flink's own
# image. From the repository's root, after the worker image:
#   docker build --file deploy/flink/Dockerfile --tag beam-fkc-submit:0.1.0 .
ARG WORKER_IMAGE=beam-fkc-worker:0.1.0
FROM ${WORKER_IMAGE}
ARG FLINK_VERSION=2.0.1
ENV XDG_CACHE_HOME=/opt/beam-fkc/cache
RUN apt-get update \
    && apt-get install --yes --no-install-recommends openjdk-17-jdk-headless \
    && python -m beam_fkc.io.flink "${FLINK_VERSION}" \
    && rm -rf /var/lib/apt/lists/* /root/.m2
ENTRYPOINT ["beam-fkc"]

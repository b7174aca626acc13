# Beam's Python worker, with beam-fkc installed and its kernels compiled. From the repository's root:
#   docker build --file deploy/worker/Dockerfile --tag beam-fkc-worker:0.1.0 .
# The program that submits a job must have the same releases of Beam, Python and beam-fkc.
ARG BEAM_VERSION=2.77.0
FROM apache/beam_python3.11_sdk:${BEAM_VERSION} AS sdk

FROM python:3.11-slim-bookworm
ARG BEAM_VERSION
COPY --from=sdk /opt/apache/beam /opt/apache/beam

# Numba keeps machine code for one model of processor, and compiles again on any other. Naming a
# baseline makes the build's code serve every worker. x86-64-v3 needs AVX2; on Arm, pass "generic".
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU}
ENV NUMBA_CPU_FEATURES=""
ENV NUMBA_CACHE_DIR=/opt/beam-fkc/kernels
# Everything is installed, so a starting worker need not make a virtual environment.
ENV RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1

COPY pyproject.toml README.md LICENSE /opt/beam-fkc/source/
COPY schemas /opt/beam-fkc/source/schemas
COPY pipelines/flights-2013-01.avro /opt/beam-fkc/source/pipelines/
COPY beam_fkc /opt/beam-fkc/source/beam_fkc
RUN pip install --no-cache-dir "apache-beam==${BEAM_VERSION}" "/opt/beam-fkc/source[gcp,kafka]" \
    && python -c "from beam_fkc import warm_up; warm_up()"
COPY pipelines /opt/beam-fkc/pipelines

ENTRYPOINT ["/opt/apache/beam/boot"]

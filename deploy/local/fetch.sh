#!/bin/sh
# Fetch what the local cluster needs into .cluster/: a virtual environment with Flink, and Kafka.
set -eu
cd "$(dirname "$0")/../.."

PATH=$PATH:/usr/sbin:/sbin
if ! { command -v javac && command -v mvn && command -v ip && command -v curl; } >/dev/null; then
    if [ -z "${CI:-}" ]; then
        echo "The local cluster needs Linux, a JDK (17 or newer), Maven, iproute2 and curl." >&2
        exit 1
    fi
    [ "$(id -u)" = 0 ] && sudo= || sudo="sudo -n"
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y \
        default-jdk-headless maven iproute2 curl
fi

echo "Fetching Kafka and Flink into .cluster/. That takes some minutes." >&2
rm -rf .cluster/jars
mvn --batch-mode --quiet --file deploy/local/kafka/pom.xml \
    org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies \
    -DincludeScope=runtime -DoutputDirectory="$PWD/.cluster/jars/kafka" &
maven=$!
while sleep 20 && kill -0 $$ 2>/dev/null; do
    echo "  $(du -sm .cluster 2>/dev/null | cut -f1) MB so far" >&2
done &
progress=$!
trap 'kill $progress' EXIT
status=0
{
    "${PYTHON:-python3}" -m venv .cluster/venv &&
        .cluster/venv/bin/pip install --quiet --disable-pip-version-check \
            --constraint deploy/local/constraints.txt \
            --requirement deploy/local/requirements.txt --editable '.[dev]'
} || status=$?
wait $maven
exit $status

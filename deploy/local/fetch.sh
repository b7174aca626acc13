#!/bin/sh
# Fetch what the local cluster needs into .cluster/: a virtual environment with Flink, and jars.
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

jars() {
    for part in beam kafka; do
        rm -rf ".cluster/jars/$part"
        mvn --batch-mode --quiet --file "deploy/local/$part/pom.xml" \
            org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies \
            -DincludeScope=runtime -DoutputDirectory="$PWD/.cluster/jars/$part"
    done
}

echo "Fetching Beam, Flink and Kafka into .cluster/" >&2
jars &
maven=$!
status=0
{
    "${PYTHON:-python3}" -m venv .cluster/venv &&
        .cluster/venv/bin/pip install --quiet --disable-pip-version-check \
            --constraint deploy/local/constraints.txt \
            --requirement deploy/local/requirements.txt --editable '.[dev]'
} || status=$?
wait $maven
exit $status

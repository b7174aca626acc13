"""Fetches Beam's jars, compiles the Java sources in java/, and runs Beam's Java services on them.

All that is fetched or built lies in the user's cache folder, under names that change with the
sources and the releases. So only the first use needs a network, and installing needs no Java.
"""

import contextlib
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
import requests
from apache_beam.utils.subprocess_server import JavaJarServer

from beam_fkc._errors import UsageError

#: The version of Flink whose jars serve a job that is not on Flink.
DEFAULT_FLINK = "2.0.1"
#: A release of Beam whose jars are known to be published.
TESTED_BEAM = "2.77.0"

_SOURCES = Path(__file__).with_name("java")
_OLDEST_JAVA = 11
_MAVEN, _MAVEN_SHA256 = "3.9.9", "4ec3f26fb1a692473aea0235c300bd20f0f9fe741947c82c1234cefd76ac3a3c"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_REGISTRARS = {
    "org.apache.beam.sdk.expansion.ExternalTransformRegistrar": ["PackedRead$Registrar"],
    "org.apache.beam.sdk.io.FileSystemRegistrar": ["HeapBuffers", "Leftovers"],
}
_OPENED = ("lang", "net", "io", "nio", "time", "util", "util.concurrent", "util.concurrent.atomic")
_START_SECONDS, _PROGRESS_SECONDS = 300, 20


class Jars(NamedTuple):
    """Lists the jars that a job and its services need."""

    own: Path
    beam: list[Path]  #: A job takes these along, with `own`.
    flink: list[Path]


class Addresses(NamedTuple):
    """Says where the running services listen."""

    expansion_service: str
    job_server: str | None = None


def say(line: str) -> None:
    """Tell the user, on standard error, of a step that takes a while."""
    print(line, file=sys.stderr, flush=True)


def jdk_fault() -> str | None:
    """Say what is wrong with this machine's Java, if it cannot compile and run the sources."""
    need = f"Kafka on a runner needs a JDK, {_OLDEST_JAVA} or newer, in JAVA_HOME or on PATH"
    if missing := [name for name in ("java", "javac") if not _java_tool(name)]:
        return f"{need}: there is no {missing[-1]}"
    command = [_java_tool("javac"), "-version"]
    said = subprocess.run(command, capture_output=True, text=True, errors="replace")
    found = re.search(r"javac (\d+)\S*", said.stdout + said.stderr)
    if not found or int(found[1]) < _OLDEST_JAVA:
        return f"{need}: this one is {found[0] if found else 'not working'}"
    return None


def jars_for(flink: str) -> Jars:
    """Return the jars for that version of Flink, after fetching and compiling what is missing."""
    if not re.fullmatch(r"\d+\.\d+\.\d+", flink):
        raise UsageError(f"a version of Flink is like {DEFAULT_FLINK}, not {flink!r}")
    if fault := jdk_fault():
        raise UsageError(fault)
    pom, sources = _SOURCES / "pom.xml", sorted(_SOURCES.glob("*.java"))
    folder = _cache() / f"beam-{beam.__version__}-flink-{flink}-{_digest([pom])}"
    if not folder.exists():
        say(f"fetching the jars of Beam {beam.__version__} and Flink {flink} into {_cache()}")
        with _drafted(folder) as draft:
            _fetch(pom, flink, draft)
    own = folder / f"beam-fkc-{_digest(sources)}.jar"
    jars = Jars(own, *(sorted((folder / scope).glob("*.jar")) for scope in ("runtime", "provided")))
    if not own.exists():
        say("compiling the Kafka reader")
        with _drafted(own) as draft:
            _compile(sources, [*jars.beam, *jars.flink], draft)
    return jars


@contextlib.contextmanager
def running(jars: Jars, flink_master: str | None = None) -> Iterator[Addresses]:
    """Run an expansion service on loopback, and with `flink_master` a job server too.

    On Flink, Java's steps run inside the TaskManagers. Elsewhere they run in Beam's Java image.
    The process ends with this one, however that ends.
    """
    if flink_master:
        options = ["--defaultEnvironmentType=EMBEDDED", f"--filesToStage={jars.own}"]
    else:
        staged = [jars.own, *(jar for jar in jars.beam if "runners-flink" not in jar.name)]
        options = [f"--filesToStage={','.join(map(str, staged))}"]
    with tempfile.TemporaryDirectory(prefix="beam-fkc-") as folder:
        command = [
            *(_java_tool("java"), "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"),
            *(f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in _OPENED),
            f"-Djava.io.tmpdir={folder}",
            *("-cp", _class_path([jars.own, *jars.beam, *jars.flink]), "beamfkc.Services"),
            *(folder, _class_path([jars.own, *jars.beam]), flink_master or "", *options),
        ]
        log, addresses = Path(folder, "log"), Path(folder, "addresses")
        with (
            log.open("wb") as file,
            # In a session of its own, so that Ctrl-C reaches only the program.
            subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=file, stderr=file, start_new_session=True
            ) as process,
        ):
            try:
                deadline = time.monotonic() + _START_SECONDS
                while not addresses.exists():
                    if process.poll() is not None or time.monotonic() > deadline:
                        said = log.read_text(errors="replace")[-2000:]
                        raise OSError(f"Beam's Java services did not start: {said}")
                    time.sleep(0.05)
                yield Addresses(*addresses.read_text().split())
            finally:
                process.kill()


def _java_tool(name: str) -> str:
    home = os.environ.get("JAVA_HOME")
    return shutil.which(name, path=os.path.join(home, "bin") if home else None) or ""


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "beam-fkc", "java")


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()[:12]


def _class_path(jars: Iterable[Path]) -> str:
    return os.pathsep.join(map(str, jars))


@contextlib.contextmanager
def _drafted(target: Path) -> Iterator[Path]:
    """Give a path that becomes `target` if the block succeeds, unless another process was first."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=target.parent) as folder:
        yield (draft := Path(folder, target.name))
        try:
            draft.rename(target)
        except OSError:
            if not target.exists():
                raise


def _fetch(pom: Path, flink: str, folder: Path) -> None:
    """Fetch the jars with Maven, so that the mirrors and proxies of the user's settings apply."""
    folder.mkdir()
    shutil.copy(pom, folder)
    options = [
        *("--batch-mode", "--quiet", "--update-snapshots"),  # The last retries what was missing.
        f"-Dbeam.version={beam.__version__}",
        f"-Dflink.version={flink}",
        f"-Dflink.release={flink.rpartition('.')[0]}",
    ]
    maven, started = _maven(folder), time.monotonic()
    for scope in ("runtime", "provided"):
        command = [*maven, *options, _COPY, f"-DincludeScope={scope}"]
        with subprocess.Popen(
            [*command, f"-DoutputDirectory={folder / scope}"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        ) as process:
            while True:
                try:
                    said, _ = process.communicate(timeout=_PROGRESS_SECONDS)
                    break
                except subprocess.TimeoutExpired:
                    say(f"still fetching, after {time.monotonic() - started:.0f} s")
        if process.returncode:
            errors = " ".join(re.findall(r"ERROR.*?\] (.+)", said)[:3]) or said[-1000:]
            raise OSError(
                f"cannot fetch the jars of Beam {beam.__version__} for Flink {flink}. If they are "
                f"not published yet, install apache-beam=={TESTED_BEAM} here and on the workers. "
                f"Maven says: {errors}"
            )


def _maven(project: Path) -> list[str]:
    """Return the start of Maven's command line. A machine without Maven gets one in the cache."""
    if installed := shutil.which("mvn"):
        return [installed]
    if not (folder := _cache() / f"maven-{_MAVEN}").exists():
        jar = JavaJarServer.path_to_maven_jar("apache-maven", "org.apache.maven", _MAVEN)
        url = jar.removesuffix(".jar") + "-bin.zip"
        try:
            (response := requests.get(url, timeout=60)).raise_for_status()
        except requests.RequestException as error:
            raise OSError(f"cannot fetch Maven, which may be installed instead: {error}") from None
        if hashlib.sha256(response.content).hexdigest() != _MAVEN_SHA256:
            raise OSError(f"{url} does not have the checksum of Maven {_MAVEN}")
        with _drafted(folder) as draft:
            (archive := draft.with_name("maven.zip")).write_bytes(response.content)
            shutil.unpack_archive(archive, draft)
    home = folder / f"apache-maven-{_MAVEN}"
    return [  # As its own script would, which needs a shell and its tools.
        *(_java_tool("java"), "-cp", _class_path(home.glob("boot/*.jar"))),
        f"-Dclassworlds.conf={home / 'bin' / 'm2.conf'}",
        f"-Dmaven.home={home}",
        f"-Dmaven.multiModuleProjectDirectory={project}",
        "org.codehaus.plexus.classworlds.launcher.Launcher",
    ]


def _compile(sources: Sequence[Path], libraries: Sequence[Path], jar: Path) -> None:
    classes = jar.with_name("classes")
    command = [
        *(_java_tool("javac"), "--release", str(_OLDEST_JAVA), "-proc:none", "-encoding", "UTF-8"),
        *("-cp", _class_path(libraries), "-d", str(classes), *map(str, sources)),
    ]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise OSError(
            f"cannot compile the Kafka reader for Beam {beam.__version__}: {done.stderr[:2000]}"
        )
    with zipfile.ZipFile(jar, "w", zipfile.ZIP_DEFLATED) as archive:
        for service, registrars in _REGISTRARS.items():
            lines = (f"beamfkc.{registrar}\n" for registrar in registrars)
            archive.writestr(f"META-INF/services/{service}", "".join(lines))
        for file in sorted(classes.rglob("*.class")):
            archive.write(file, file.relative_to(classes))

"""Real S3 servers on loopback, each with one empty bucket. They end with the fleet.

radosgw takes only Debian's packages. The others come from conda-forge, and are for `scripts/test --long`.
"""

import contextlib
import fcntl
import hashlib
import hmac
import http.client
import platform
import secrets
import shutil
import socket
import subprocess
import sysconfig
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tests.support.fleet import HOST, ROOT, Fleet, GiB, Machine, Word, until

CACHE = ROOT / "build/buckets"
CEPH_PACKAGES = ["radosgw", "ceph-mon", "ceph-osd"]
START_SECONDS = 180


def _new_keys() -> dict[str, str]:
    """They have the form that Garage insists on."""
    return {"AWS_ACCESS_KEY_ID": "GK" + secrets.token_hex(12), "AWS_SECRET_ACCESS_KEY": secrets.token_hex(32)}


def _free_ports(count: int) -> list[int]:
    probes = [socket.create_server((HOST, 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@dataclass(frozen=True)
class Bucket:
    port: int
    region: str = "us-east-1"
    name: str = "vault"
    env: dict[str, str] = field(default_factory=_new_keys)
    scheme: str = "http"

    @property
    def endpoint(self) -> str:
        return f"{self.scheme}://{HOST}:{self.port}"

    @property
    def keys(self) -> tuple[str, str]:
        return self.env["AWS_ACCESS_KEY_ID"], self.env["AWS_SECRET_ACCESS_KEY"]


def _cached(name: str, fill: Callable[[Path], None]) -> Path:
    """A folder in build/ that is filled once, however many tests ask at the same time."""
    CACHE.mkdir(parents=True, exist_ok=True)
    folder = CACHE / name
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "complete").exists():
            shutil.rmtree(folder, ignore_errors=True)
            fill(folder)
            (folder / "complete").touch()
    return folder


def _output(*command: Word, cwd: Path = ROOT) -> str:
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, f"{command} gave {result.returncode}:\n{result.stdout}{result.stderr}"
    return result.stdout


def _unpack_ceph(folder: Path) -> None:
    """Takes what apt would install. Installing it would add users and start services."""
    plan = _output("apt-get", "--simulate", "install", "--no-install-recommends", *CEPH_PACKAGES)
    lacking = {line.split()[1] for line in plan.splitlines() if line.startswith("Inst ")}
    downloads = folder / "downloads"
    downloads.mkdir(parents=True)
    # These hold programs and plug-ins that are named by their paths, so they are needed here even if installed.
    _output(
        "apt-get", "-qq", "download", *sorted({*lacking, *CEPH_PACKAGES, "ceph-base", "ceph-common"}), cwd=downloads
    )
    for package in downloads.iterdir():
        _output("dpkg-deb", "-x", package, folder)
    shutil.rmtree(downloads)
    shutil.rmtree(folder / "etc")  # Parts of it are closed to other users.


def _ceph_folder() -> Path:
    system = platform.freedesktop_os_release()
    return _cached(f"ceph-{system['ID']}{system.get('VERSION_ID', '')}", _unpack_ceph)


def _from_conda_forge(package: str) -> Path:
    def install(folder: Path) -> None:
        assert shutil.which("micromamba"), f"{package} comes from conda-forge. Install micromamba."
        _output("micromamba", "create", "-qy", "-p", folder, "--override-channels", "-c", "conda-forge", package)

    return _cached(package, install)


class _Site:
    """A server's folder and processes."""

    def __init__(self, fleet: Fleet, kind: str, programs: Path) -> None:
        # It stays out of fleet.machines, whose first is the founder.
        self.machine = Machine(fleet, f"{kind}-{secrets.token_hex(2)}")
        self.folder = self.machine.folder
        self.env = self.machine.env
        self.log = self.folder / "server.log"
        self.daemons: list[subprocess.Popen[bytes]] = []
        self.programs = programs
        if self.machine.run(["test", "-r", programs / "complete"], status=None).returncode != 0:
            self.programs = self.folder / "programs"  # The fleet's user cannot read the checkout.
            _output("cp", "-a", programs, self.programs)
        self.env["PATH"] = f"{self.programs}/bin:{self.programs}/usr/bin:{self.env['PATH']}"

    def write(self, name: str, text: str) -> Path:
        return self.machine.fleet.file(f"{self.machine.name}/{name}", text)

    def run(self, *command: Word) -> str:
        return self.machine.run(command).stdout

    def start(self, *command: Word) -> None:
        with open(self.log, "ab") as log:
            self.daemons.append(self.machine.start(command, stdout=log, stderr=log))

    def wait(self, condition: Callable[[], bool], what: str) -> None:
        def holds() -> bool:
            assert all(daemon.poll() is None for daemon in self.daemons), self.log.read_text()[-4000:]
            return condition()

        until(holds, what, START_SECONDS)

    def succeeds(self, command: Sequence[Word]) -> bool:
        return self.machine.run(command, status=None).returncode == 0

    def wait_for_server(self, port: int, path: str = "/") -> None:
        def answers() -> bool:
            connection = http.client.HTTPConnection(HOST, port, timeout=START_SECONDS)
            try:
                connection.request("GET", path)
                return connection.getresponse().status < 500
            except OSError:
                return False
            finally:
                connection.close()

        self.wait(answers, f"{self.machine.name} answers")


def _make_bucket(site: _Site, bucket: Bucket) -> None:
    def made() -> bool:
        status, answer = request(bucket, "PUT", f"/{bucket.name}")
        assert status in (200, 503), answer
        return status == 200

    site.wait(made, "the bucket is made")


def request(bucket: Bucket, method: str, path: str, body: bytes = b"") -> tuple[int, bytes]:
    """Makes a signed request over plain HTTP. `path` is "/BUCKET/KEY", with any query encoded and in sorted order."""
    access_key, secret = bucket.keys
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    body_hash = hashlib.sha256(body).hexdigest()
    headers = {"host": f"{HOST}:{bucket.port}", "x-amz-content-sha256": body_hash, "x-amz-date": now}
    names = ";".join(headers)
    lines = "".join(f"{name}:{value}\n" for name, value in headers.items())
    canonical = "\n".join([method, *path.partition("?")[::2], lines, names, body_hash])
    scope = f"{now[:8]}/{bucket.region}/s3/aws4_request"
    signed = "\n".join(["AWS4-HMAC-SHA256", now, scope, hashlib.sha256(canonical.encode()).hexdigest()])
    key = f"AWS4{secret}".encode()
    for part in [*scope.split("/"), signed]:
        key = hmac.digest(key, part.encode(), "sha256")
    headers[
        "authorization"
    ] = f"AWS4-HMAC-SHA256 Credential={access_key}/{scope}, SignedHeaders={names}, Signature={key.hex()}"
    with contextlib.closing(http.client.HTTPConnection(HOST, bucket.port, timeout=START_SECONDS)) as connection:
        connection.request(method, path, body, headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


CEPH_CONFIG = """[global]
fsid = {fsid}
mon host = v2:{host}:{monitor_port}
public addr = {host}
cluster addr = {host}
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
keyring = {folder}/keyring
run dir = {folder}
crash dir = {folder}
admin socket =
log file =
mon cluster log file = /dev/null
mon data = {folder}/mon
osd data = {folder}/osd
rgw data = {folder}
plugin dir = {libraries}/ceph
erasure code dir = {libraries}/ceph/erasure-code
osd class dir = {libraries}/rados-classes
osd objectstore = memstore
memstore device bytes = {size_bytes}
mon data avail crit = 0
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default min size = 1
osd pool default pg autoscale mode = off
# The rest saves time at the start.
osd pool default pg num = 1
osd pool default pgp num = 1
rgw rados pool pg num min = 1
paxos propose interval = 0.01
paxos min wait = 0.001
osd op queue = wpq
rgw thread pool size = 32
rgw gc max objs = 1
rgw lc max objs = 1
rgw num control oids = 1
rgw data log num shards = 1
rgw override bucket index max shards = 1
rgw dynamic resharding = false
# Removed objects give their memory back soon.
rgw gc obj min wait = 5
rgw gc processor period = 5
rgw frontends = beast endpoint={host}:{port} tcp_nodelay=1
"""


def radosgw(fleet: Fleet) -> Bucket:
    """Ceph, with one monitor and one disk. Its objects are in memory."""
    site = _Site(fleet, "radosgw", _ceph_folder())
    port, monitor_port = _free_ports(2)
    bucket = Bucket(port)
    architecture = sysconfig.get_config_var("MULTIARCH")
    libraries = site.programs / "usr/lib" / architecture
    fsid = str(uuid.uuid4())
    config = CEPH_CONFIG.format(
        fsid=fsid,
        host=HOST,
        port=port,
        monitor_port=monitor_port,
        folder=site.folder,
        libraries=libraries,
        size_bytes=16 * GiB,
    )
    site.env["CEPH_CONF"] = str(site.write("ceph.conf", config))
    folders = [libraries, libraries / "ceph", site.programs / "usr/lib", site.programs / "lib" / architecture]
    site.env["LD_LIBRARY_PATH"] = ":".join(map(str, folders))
    site.env["PYTHONPATH"] = str(site.programs / "usr/lib/python3/dist-packages")
    site.write("keyring", "")
    site.run("mkdir", "mon", "osd")

    site.run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", f"[v2:{HOST}:{monitor_port}]", "monmap")
    site.run("ceph-mon", "--mkfs", "-i", "a", "--monmap", "monmap")
    site.start("ceph-mon", "-d", "-i", "a", "--public-addr", f"v2:{HOST}:{monitor_port}")
    site.wait(lambda: _accepts(monitor_port), "Ceph's monitor listens")
    disk = str(uuid.uuid4())
    site.run("ceph", "osd", "new", disk)
    site.run("ceph-osd", "--mkfs", "-i", 0, "--osd-uuid", disk)
    site.start("ceph-osd", "-d", "-i", 0)
    site.start("radosgw", "-d")
    site.wait_for_server(port)
    access_key, secret = bucket.keys
    user = ["--uid", "test", "--display-name", "test", "--access-key", access_key, "--secret-key", secret]
    site.run("radosgw-admin", "user", "create", *user)
    _make_bucket(site, bucket)
    return bucket


def minio(fleet: Fleet) -> Bucket:
    site = _Site(fleet, "minio", _from_conda_forge("minio-server"))
    bucket = Bucket(_free_ports(1)[0])
    site.env["MINIO_ROOT_USER"], site.env["MINIO_ROOT_PASSWORD"] = bucket.keys
    site.env.update(MINIO_UPDATE="off", MINIO_BROWSER="off", MINIO_CALLHOME_ENABLE="off")
    site.env["MINIO_SITE_REGION"] = bucket.region
    site.start("minio", "server", "--quiet", "--address", f"{HOST}:{bucket.port}", site.folder / "data")
    site.wait_for_server(bucket.port, "/minio/health/cluster")
    _make_bucket(site, bucket)
    return bucket


GARAGE_CONFIG = """metadata_dir = "{folder}/meta"
data_dir = "{folder}/data"
db_engine = "sqlite"
replication_factor = 1
rpc_bind_addr = "{host}:{rpc_port}"
rpc_public_addr = "{host}:{rpc_port}"
rpc_secret = "{rpc_secret}"

[s3_api]
s3_region = "{bucket.region}"
api_bind_addr = "{host}:{bucket.port}"
"""


def garage(fleet: Fleet) -> Bucket:
    site = _Site(fleet, "garage", _from_conda_forge("garage"))
    port, rpc_port = _free_ports(2)
    bucket = Bucket(port, region="garage")
    config = GARAGE_CONFIG.format(
        folder=site.folder, host=HOST, rpc_port=rpc_port, rpc_secret=secrets.token_hex(32), bucket=bucket
    )
    site.env["GARAGE_CONFIG_FILE"] = str(site.write("garage.toml", config))
    site.start("garage", "server")
    site.wait(lambda: site.succeeds(["garage", "status"]), "Garage answers")
    node = site.run("garage", "node", "id", "--quiet").split("@")[0]
    site.run("garage", "layout", "assign", "--zone", "here", "--capacity", "100G", node)
    site.run("garage", "layout", "apply", "--version", 1)
    site.run("garage", "key", "import", "--yes", *bucket.keys)
    site.run("garage", "bucket", "create", bucket.name)
    site.run("garage", "bucket", "allow", "--read", "--write", bucket.name, "--key", bucket.keys[0])
    site.wait_for_server(port)
    return bucket


def rclone(fleet: Fleet) -> Bucket:
    site = _Site(fleet, "rclone", _from_conda_forge("rclone"))
    bucket = Bucket(_free_ports(1)[0])
    site.run("mkdir", "-p", f"data/{bucket.name}")
    options = ["--config", "", "--addr", f"{HOST}:{bucket.port}", "--auth-key", ",".join(bucket.keys)]
    site.start("rclone", "serve", "s3", *options, site.folder / "data")
    site.wait_for_server(bucket.port)
    return bucket

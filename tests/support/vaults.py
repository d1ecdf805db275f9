"""Vaults for tests, benchmarks and the demo."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tests.support.buckets import Bucket
from tests.support.fleet import ANY_PORT, HOST, WAN, Fleet, Link, Machine, Profile

# Nothing listens there.
NOWHERE = f"{HOST}:9"


@dataclass
class Place:
    """Where a vault lies, as vmctl is told."""

    location: str
    options: list[str] = field(default_factory=list)
    env: dict[str, str] = field(default_factory=dict)
    code: str = ""

    @property
    def folder(self) -> Path:
        return Path(self.location)

    def add(self, machine: Machine, name: str = "safe") -> "Place":
        self.code = self.run(machine, "vault", "add", name, self.location, *self.options)["recovery_code"]
        return self

    def join_words(self, machine: Machine) -> list[str]:
        return ["join", "--vault", self.location, *self.options, "--name", machine.name, "--listen", ANY_PORT]

    def join(self, machine: Machine) -> Machine:
        self.run(machine, *self.join_words(machine))
        return machine

    def command(self, machine: Machine, *words: str) -> list[str | Path]:
        """Only this one command gets the credentials."""
        return ["env", *(f"{key}={value}" for key, value in self.env.items()), machine.programs / "vmctl", *words]

    def run(self, machine: Machine, *words: str) -> Any:
        return json.loads(machine.run(self.command(machine, *words, "--json"), stdin=self.code).stdout)

    def refusal(self, machine: Machine, status: int, *words: str) -> str:
        return machine.run(self.command(machine, *words), status, stdin=self.code).stderr


def in_folder(fleet: Fleet, name: str = "stick") -> Place:
    return Place(str(fleet.make_folder(name) / "vault"))


def in_bucket(bucket: Bucket, prefix: str = "pc") -> Place:
    return Place(f"s3://{bucket.name}/{prefix}", ["--endpoint", bucket.endpoint, "--region", bucket.region], bucket.env)


def behind_link(fleet: Fleet, bucket: Bucket, profile: Profile = WAN) -> tuple[Bucket, Link]:
    """The clients are on the link's side 0."""
    link = fleet.link(profile)
    return replace(bucket, port=link.forward(bucket.port)), link


def vault_of(machine: Machine, name: str = "safe") -> Any:
    return next(vault for vault in machine("vault", "list")["vaults"] if vault["name"] == name)


@contextlib.contextmanager
def unplugged(place: Place) -> Iterator[None]:
    """Its mount point stays, and is empty."""
    away = place.folder.parent.with_name("away")
    place.folder.rename(away)
    try:
        yield
    finally:
        away.rename(place.folder)


def keep_apart(machine: Machine, *others: Machine) -> None:
    """It never finds them, nor they it through its directory."""
    for other in others:
        machine("peer", "set", other.name, "--address", NOWHERE)
    machine.kill("directory")


def commuters(fleet: Fleet, place: Place) -> tuple[Machine, Machine]:
    """Home and work, which know each other only through the vault. Home is on, and work is off."""
    (home,) = fleet.add("home")
    place.add(home)
    home("down")
    work = place.join(fleet.stranger("work"))
    work("peer", "set", "home", "--address", NOWHERE)
    work("down")
    home("up")
    home("peer", "set", "work", "--address", NOWHERE)
    return home, work

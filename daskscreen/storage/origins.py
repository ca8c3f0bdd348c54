"""Whether a file or a folder has changed since it was opened."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from daskscreen.storage.locations import (
    Facts,
    Location,
    PathLike,
    changed,
    digest,
    locate,
    reaching,
)


def fingerprint(address: PathLike) -> str:
    """A key that changes whenever a file, or any file in a folder, is written."""
    return Origin.of(address).state


@dataclass(frozen=True, repr=False)
class Origin:
    """A file or folder that a lazy array reads, and its fingerprint when it was opened.

    A disk's times and an object store's tags are `proof` that it is unchanged. What any other
    server tells can only show that it has changed.
    """

    address: Location
    state: str
    proof: bool = True

    @classmethod
    def of(cls, address: PathLike, files: Mapping[str, Facts] | None = None) -> Self:
        with reaching(address):
            state, proof = (found := locate(address)).state(files)
        return cls(found, digest((found, state)), proof)

    def check(self) -> None:
        if fingerprint(self.address) != self.state:
            raise changed(self.address)

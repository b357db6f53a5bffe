"""The values that go into a store and come out of it."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final, NamedTuple

from ._arguments import Buffer, Memory, Parity, Path, Ranges, parity_of, ranges_of, real, sizes_of, text, whole
from ._library import CConfig, CRun

VARIABLE_SIZE: Final = -1
"""As block_size, lets each block have its own length."""


@dataclass(frozen=True)
class Config:
    """A store's settings, which rmastore.h explains. Zero or None selects the default."""

    block_size: int
    replicas: int = 0
    keep: int = 0
    range_bytes: int = 0
    spill_dir: Path | None = None
    plain_placement: bool = False
    checksums: bool = True
    detect_changes: bool = False
    background_progress: bool = False
    spares: int = 0
    domain: str | None = None
    link_gbps: float = 0
    timeout_seconds: float = 0
    reserve_bytes: int = 0
    resident: str | None = None
    resident_dir: Path | None = None
    parity: Parity | None = None
    """K and M, as (4, 2) or "4+2", in place of replicas."""

    def _in_c(self) -> CConfig:
        flags = (self.plain_placement, not self.checksums, self.detect_changes, self.background_progress)
        return CConfig(
            struct_size=ctypes.sizeof(CConfig),
            block_size=VARIABLE_SIZE if self.block_size == VARIABLE_SIZE else whole("block_size", self.block_size, 63),
            replicas=whole("replicas", self.replicas, 31),
            keep=whole("keep", self.keep, 31),
            range_bytes=whole("range_bytes", self.range_bytes, 63),
            spill_dir=text("spill_dir", self.spill_dir),
            flags=sum(1 << bit for bit, on in enumerate(flags) if on),
            spares=whole("spares", self.spares, 31),
            domain=text("domain", self.domain),
            link_gbps=real("link_gbps", self.link_gbps),
            timeout_seconds=real("timeout_seconds", self.timeout_seconds),
            reserve_bytes=whole("reserve_bytes", self.reserve_bytes),
            resident=text("resident", self.resident),
            resident_dir=text("resident_dir", self.resident_dir),
            parity=parity_of(self.parity),
        )


@dataclass(frozen=True)
class Run:
    """Consecutive blocks that one rank submits."""

    first: int
    """The id of the first block."""
    data: Buffer
    """The blocks, end to end."""
    sizes: Iterable[int] | None = None
    """With VARIABLE_SIZE, each block's bytes."""
    changed: Ranges | None = None
    """If given, the run equals the version before outside these blocks, and need not be sent."""
    short_last: bool = False
    """The data may end inside a block, if that is the version's last."""

    def _in_c(self) -> tuple[CRun, Memory]:
        memory = Memory("a run's data", self.data, writable=False)
        run = CRun(
            first=whole("first", self.first), data=memory.address, bytes=memory.bytes, flags=bool(self.short_last)
        )
        if self.sizes is not None:
            run.sizes = sizes = sizes_of(self.sizes)
            run.size_count = len(sizes)
        if self.changed is not None:
            run.changed = changed = ranges_of("changed", self.changed)
            run.changed_count = len(changed)
            run.flags |= 2
        return run, memory


class Version(NamedTuple):
    """The data of one submit."""

    number: int
    blocks: int
    bytes: int
    replicas: int
    """1 with parity, and 0 for a version that is on disk only."""
    domains: int
    """The fewest failure domains that any block's copies, or any stripe, are in."""
    domain_tolerance: int
    """How many whole failure domains it was placed to survive."""
    parity: tuple[int, int] | None
    """Its K and M. On fewer than K + M ranks K is smaller than was asked for, or there are copies instead."""


class Change(NamedTuple):
    """What a recovery did, in ranks of MPI.COMM_WORLD."""

    lost: list[int]
    promoted: list[int]


class ScrubReport(NamedTuple):
    """Counts of copies of ranges, over all ranks."""

    checked: int
    mended: int
    corrupt: int


class Stats(NamedTuple):
    """What this rank has done, for a store and its siblings together."""

    sent_bytes: int
    local_bytes: int
    remote_bytes: int
    disk_bytes: int
    repaired_bytes: int
    get_calls: int
    get_bytes: int
    corrupt_reads: int
    memory_bytes: int
    windows: int
    direct_bytes: int
    rebuilt_bytes: int

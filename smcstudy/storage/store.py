"""Writing results, so that a kill at any moment leaves a store that resumes."""

import contextlib
import dataclasses
import itertools
import json
import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import zarr

from smcstudy.files import write_atomically
from smcstudy.layout import Cell, Constant, Layout, Results, Status
from smcstudy.storage.format import STORE, WRITE_ALL, create, open_study

_NEW, _OLD = f".{STORE}.new", f".{STORE}.old"
# The attributes of a store of a given size.
Describe: TypeAlias = Callable[[Layout], dict[str, Any]]


def stored_attrs(folder: Path) -> dict[str, Any] | None:
    """Those of the store in a claimed folder, once an interrupted swap has been put right."""
    if (folder / _OLD).exists() and not (folder / STORE).exists():
        (folder / _OLD).rename(folder / STORE)
    for leftover in (_NEW, _OLD):
        shutil.rmtree(folder / leftover, ignore_errors=True)
    return open_study(folder).attrs if (folder / STORE).exists() else None


def annotate(folder: Path, attrs: dict[str, Any]) -> None:
    """Adds attributes to a store that is being held by this process."""
    file = folder / STORE / "zarr.json"
    root = json.loads(file.read_bytes())
    root["attributes"] |= attrs
    write_atomically(file, json.dumps(root, indent=2).encode())


class Store:
    def __init__(self, folder: Path, layout: Layout, describe: Describe) -> None:
        """Opens the folder's store, and extends it to hold `layout` if it does not."""
        self.folder, self.path = folder, folder / STORE
        self._open(layout)
        cells = {
            dim: sorted({*held, *layout.cells[dim]}) if dim == "n_particles" else held
            for dim, held in self.layout.cells.items()
        }
        replicates = max(self.layout.replicates, layout.replicates)
        if (cells, replicates) != (self.layout.cells, self.layout.replicates):
            self._extend(dataclasses.replace(layout, cells=cells, replicates=replicates), describe)

    @classmethod
    def create(
        cls, folder: Path, layout: Layout, constants: dict[str, Constant], describe: Describe
    ) -> "Store":
        create(folder / _NEW, layout, constants, describe(layout))
        (folder / _NEW).rename(folder / STORE)
        return cls(folder, layout, describe)

    def _open(self, layout: Layout) -> None:
        root: Any = zarr.open_group(self.path, mode="r+")
        cells = {dim: root[dim][:].tolist() for dim in layout.cells}
        self.layout = dataclasses.replace(
            layout, cells=cells, replicates=root["replicate"].shape[0]
        )
        self.arrays = {
            name: root[name].with_config(WRITE_ALL) for name in (*layout.variables, "status")
        }

    def _chunks(self, root: Path, name: str, index: tuple[int, ...]) -> Path:
        return root.joinpath(name, "c", *map(str, index))

    def _extend(self, layout: Layout, describe: Describe) -> None:
        """Build the larger store beside this one, sharing its chunk files, and swap them."""
        with open_study(self.path) as old:
            constants = {
                str(name): Constant(tuple(map(str, v.dims)), v.values, v.attrs.get("long_name", ""))
                for name, v in old.data_vars.items()
                if name not in self.arrays
            }
            create(
                self.folder / _NEW,
                layout,
                constants,
                old.attrs | {"config": describe(layout)["config"]},
            )
        for cell, name in itertools.product(
            itertools.product(*self.layout.cells.values()), self.arrays
        ):
            source = self._chunks(self.path, name, self.layout.index(name, cell))
            target = self._chunks(self.folder / _NEW, name, layout.index(name, cell))
            if source.exists() and not target.exists():
                shutil.copytree(source, target, copy_function=_link_or_copy)
        self.path.rename(self.folder / _OLD)
        (self.folder / _NEW).rename(self.path)
        shutil.rmtree(self.folder / _OLD)
        self._open(layout)

    def pending(self, cell: Cell, replicates: int) -> np.ndarray:
        status = self.arrays["status"][self.layout.index("status", cell)]
        return np.flatnonzero(status[:replicates] == Status.PENDING)

    def write(self, batches: Iterable[Results]) -> None:
        by_cell = defaultdict(list)
        for batch in batches:
            by_cell[batch.cell].append(batch)
        for cell, group in by_cell.items():
            numbers = np.concatenate([batch.numbers for batch in group])
            # `status` is the last of the arrays: it never vouches for data that is not there.
            for name, array in self.arrays.items():
                values = np.concatenate([batch.arrays[name] for batch in group])
                place = (*self.layout.index(name, cell), numbers)
                if len(place) <= len(cell):
                    # Cells share it, and a failure in one must not blank what another has stored.
                    values = np.fmax(values, array.oindex[place])
                array.oindex[place] = values

    def repair(self) -> int:
        """Mark as pending the replicates in chunks that a power cut lost. Returns their number."""
        lost = 0
        for cell in itertools.product(*self.layout.cells.values()):
            index = self.layout.index("status", cell)
            intact = {
                name: self._intact(name, self.layout.index(name, cell)) for name in self.arrays
            }
            status = self.arrays["status"][index]
            damaged = (status != Status.PENDING) & ~np.all(list(intact.values()), axis=0)
            if damaged.any():
                self.arrays["status"][index] = np.where(damaged, Status.PENDING, status)
                lost += int(damaged.sum())
        return lost

    def _intact(self, name: str, index: tuple[int, ...]) -> np.ndarray:
        """Whether each replicate's chunk can be read. One that cannot is deleted."""
        array, intact = self.arrays[name], np.zeros(self.layout.replicates, bool)
        rows, trailing = array.chunks[len(index)], (0,) * (array.ndim - len(index) - 1)
        for chunk, first in enumerate(range(0, len(intact), rows)):
            file = self._chunks(self.path, name, (*index, chunk, *trailing))
            if file.exists():
                try:
                    array[(*index, first)]
                    intact[first : first + rows] = True
                except (RuntimeError, ValueError):
                    file.unlink()
        return intact


def _link_or_copy(source: str, target: str) -> None:
    with contextlib.suppress(OSError):
        return os.link(source, target)
    shutil.copyfile(source, target)

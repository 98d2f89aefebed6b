"""The layout of a store on disk, which docs/store.md describes: creating one, and opening it."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from smcstudy.errors import InputError
from smcstudy.layout import Constant, Layout, Status
from smcstudy.storage.guards import UnchangedStore, refuse_foreign_codecs

FORMAT_VERSION = 1
STORE = "results.zarr"
_COMPRESSOR = ZstdCodec(level=0, checksum=False)
# An all-NaN chunk is written too, so that a missing one is known to be lost.
WRITE_ALL = {"write_empty_chunks": True}


def create(
    path: Path, layout: Layout, constants: dict[str, Constant], attrs: dict[str, Any]
) -> None:
    root = zarr.create_group(path, attributes={"smcstudy_format": FORMAT_VERSION, **attrs})
    coords: dict[str, Any] = {
        **layout.cells,
        "replicate": np.arange(layout.replicates),
        **layout.coords,
    }
    for name, values in coords.items():
        _write_whole(root, name, Constant((name,), np.asarray(values), ""))
    for name, constant in constants.items():
        _write_whole(root, name, constant)

    for name, variable in layout.variables.items():
        shape, lead = layout.shape(name), (*layout.cell_dims(name), "replicate")
        rows = layout.chunk_rows(name)
        root.create_array(
            name,
            shape=(*(len(coords[dim]) for dim in lead), *shape),
            chunks=(*(1 for _ in lead[1:]), rows, *shape),
            dtype="float64",
            compressors=_COMPRESSOR,
            fill_value=np.nan,
            dimension_names=lead + variable.dims,
            attributes={"long_name": variable.description},
        )
    lead = (*layout.cells, "replicate")
    root.create_array(
        "status",
        shape=tuple(len(coords[dim]) for dim in lead),
        chunks=(*(1 for _ in layout.cells), layout.chunk_rows("status")),
        dtype="int8",
        compressors=_COMPRESSOR,
        fill_value=int(Status.PENDING),
        dimension_names=lead,
        attributes={
            "flag_values": [int(status) for status in Status],
            "flag_meanings": " ".join(status.name.lower() for status in Status),
        },
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(path)


def _write_whole(root: zarr.Group, name: str, constant: Constant) -> None:
    values = np.asarray(constant.values)
    root.create_array(
        name,
        shape=values.shape,
        dtype=str if values.dtype.kind in "UOT" else values.dtype,
        fill_value=np.nan if values.dtype.kind == "f" else None,
        dimension_names=constant.dims,
        attributes={"long_name": constant.description} if constant.description else {},
    )[...] = values


def open_study(path: str | Path) -> xr.Dataset:
    """Open a study's results. This works while the study is running.

    Parameters
    ----------
    path
        The study's folder.

    Returns
    -------
    xarray.Dataset
        Every run, read lazily. Trust a run only where its `status` is 1.

    Examples
    --------
    >>> open_study("outputs/small").estimate.dims
    ('n_particles', 'replicate', 'time', 'component')
    """
    folder = Path(path).expanduser()
    store = folder / STORE if (folder / STORE).exists() else folder
    try:
        version = json.loads((store / "zarr.json").read_bytes())["attributes"]["smcstudy_format"]
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{folder} holds no smcstudy results: it has no readable {STORE}."
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{store} has store format {version}, and this smcstudy reads format {FORMAT_VERSION}. "
            "Upgrade smcstudy to open it."
        )
    refuse_foreign_codecs(store)
    dataset = xr.open_zarr(
        UnchangedStore(store.resolve(), read_only=True), chunks=None, zarr_format=3
    )
    # What a running study has finished must not change between one look and the next.
    dataset["status"].load()
    return dataset

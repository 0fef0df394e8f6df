"""One feature's tree, without the axes of length one on which some of ArviZ's plots fail.

Programs still select from those axes, and xarray refuses that. So its three containers have subclasses here
that put the axes back as soon as one is named.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import xarray as xr


def single_feature_tree(groups: dict[str, xr.Dataset]) -> xr.DataTree:
    return _Tree(children={name: _Tree(_squeezed(group)) for name, group in groups.items()})


def _squeezed(group: xr.Dataset) -> xr.Dataset:
    """An axis leaves its label behind, whose attributes say where in each variable it was."""
    single = [dim for dim, size in group.sizes.items() if size == 1 and dim not in ("chain", "draw")]
    squeezed = group.squeeze(single)
    for dim in single:
        places = {name: each.get_axis_num(dim) for name, each in group.items() if dim in each.dims}
        squeezed = squeezed.assign_coords({dim: squeezed[dim].variable.copy()})
        squeezed[dim].attrs = places
    return squeezed


def _lost_axes(data: Any) -> dict[Hashable, dict[Hashable, int]]:
    return {
        dim: label.attrs for dim, label in data.coords.variables.items() if label.attrs and not label.ndim
    }


def _restored(data: Any, named: Iterable[Hashable]) -> Any:
    """As a plain container."""
    if isinstance(data, xr.DataTree):
        return data.map_over_datasets(lambda group: _restored(group, ()))
    if isinstance(data, xr.Dataset):
        return xr.Dataset({name: _restored(each, named) for name, each in data.items()}, attrs=data.attrs)
    lost = _lost_axes(data)
    array = xr.DataArray(data).drop_vars(list(lost))
    for dim in sorted(lost, key=lambda dim: lost[dim].get(data.name, 0)):
        if data.name in lost[dim] or dim in named:
            place = min(lost[dim].get(data.name, 0), array.ndim)
            array = array.expand_dims({dim: [data[dim].item()]}, axis=place)
    return array


class _Selectable:
    __slots__ = ()

    def sel(self, indexers: Any = None, *args: Any, **keywords: Any) -> Any:
        return self._naming([*(indexers or ()), *keywords]).sel(indexers, *args, **keywords)

    def isel(self, indexers: Any = None, *args: Any, **keywords: Any) -> Any:
        return self._naming([*(indexers or ()), *keywords]).isel(indexers, *args, **keywords)

    def squeeze(self, dim: Any = None, *args: Any, **keywords: Any) -> Any:
        return self._naming([dim] if isinstance(dim, str) else dim or ()).squeeze(dim, *args, **keywords)

    def _naming(self, dims: Iterable[Hashable]) -> Any:
        parts = self.subtree if isinstance(self, xr.DataTree) else [self]
        named = {dim for part in parts for dim in _lost_axes(part)}.intersection(dims)
        return _restored(self, named) if named else super()


class _Array(_Selectable, xr.DataArray):
    __slots__ = ()


class _Group(_Selectable, xr.Dataset):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return _selectable(super().__getitem__(key))


class _Tree(_Selectable, xr.DataTree):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return _selectable(super().__getitem__(key))

    def to_dataset(self, inherit: bool = True) -> xr.Dataset:
        return _selectable(super().to_dataset(inherit))

    dataset = ds = property(to_dataset, vars(xr.DataTree)["dataset"].fset)


def _selectable(data: Any) -> Any:
    if type(data) is xr.Dataset:
        return _Group(dict(data.data_vars.variables), data.coords, data.attrs)
    return _Array(data) if type(data) is xr.DataArray else data

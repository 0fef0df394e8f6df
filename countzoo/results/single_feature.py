"""One feature's tree. Some of ArviZ's plots fail on an axis of length one, and programs rely on those axes.

So the tree keeps them, and leaves them out only of the views through which those plots read it.
"""

from typing import Any

import xarray as xr


def single_feature_tree(groups: dict[str, xr.Dataset]) -> xr.DataTree:
    return xr.DataTree(children={name: _Group(group) for name, group in groups.items()})


class _Group(xr.DataTree):
    __slots__ = ()

    @property
    def ds(self) -> xr.Dataset:  # type: ignore[override]
        group = self.to_dataset()
        return group.squeeze(
            [dim for dim, n in group.sizes.items() if n == 1 and dim not in ("chain", "draw")]
        )

    @property
    def diverging(self) -> xr.DataArray:
        return self.ds.diverging

    def __getitem__(self, key: Any) -> Any:
        return self.ds[key] if isinstance(key, str) and key == "energy" else super().__getitem__(key)

    @property
    def energy(self) -> xr.DataArray:
        return self.ds.energy

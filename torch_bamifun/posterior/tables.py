"""The result of `impute` for several tables, and its file."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import Damaged, InputError, listing
from ..migrations import files
from ..numerics.calls import public
from ..numerics.layouts import check_axes, check_finite
from . import storage
from .archive import PathLike, group, naming_damage, read_archive, write_archive
from .borrowed import Borrowed, Link
from .posterior import CANNOT_EXTEND, Posterior, view_of
from .view import View

ARRAYS, LINK_ARRAYS = ("shift", "scale", "joint_scale"), ("gaps", "slopes")


@public
class Tables:
    """Several tables of the same subjects and times. Imputation k of all of them is one joint draw."""

    def __init__(
        self, views: Mapping[str, View], resume: "Callable[[int | None, bool | None], Tables] | None" = None
    ) -> None:
        self._views, self._resume = dict(views), resume
        self._refits: dict[str, dict[str, View]] = {}  # see `Posterior`

    def __getstate__(self) -> dict[str, Any]:
        return {"_views": self._views, "_resume": None, "_refits": {}}  # the live samplers stay in their process

    @property
    def names(self) -> list[str]:
        return list(self._views)

    @property
    def decisions(self) -> pd.DataFrame:
        """Those of each table, with a column table."""
        return pd.concat({name: self.table(name).decisions for name in self.names}, names=["table"]).reset_index(0)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {self.table(name)}" for name in self.names)

    def table(self, name: str) -> Posterior:
        if name not in self._views:
            raise InputError(f"There is no table {name!r}. The tables are {listing(self.names)}.")
        resume = self._resume
        found = Posterior(self._views[name], resume and (lambda *given: resume(*given).table(name)))
        found._refits = self._refits.setdefault(name, {})
        return found

    def predict(self, *, time: Any) -> "Tables":
        """The fitted subjects at new times. Tables borrow from each other only at the times that were fitted."""
        return Tables({name: view_of(self.table(name).predict(time=time)) for name in self.names})

    def extend(self, draws: int | None = None, *, progress: bool | None = None) -> "Tables":
        """Run the chains of all tables on: see `Posterior.extend`."""
        if self._resume is None:
            raise InputError(CANNOT_EXTEND)
        return self._resume(draws, progress)

    def imputations(self, count: int = 20) -> list[dict[str, Any]]:
        """Each is a dict of completed tables."""
        each = [self.table(name).imputations(count) for name in self.names]
        return [dict(zip(self.names, own, strict=True)) for own in zip(*each, strict=True)]

    def save(self, path: PathLike) -> None:
        """Write one file, which holds the observations. `load` reads it."""
        headers, arrays = [], dict[str, np.ndarray]()
        for number, (name, view) in enumerate(self._views.items()):
            header, own = storage.parts(view)
            links = view.borrowed.links if view.borrowed else ()
            own |= {f"borrowed.{key}": getattr(view.borrowed, key) for key in ARRAYS} if view.borrowed else {}
            own |= {f"link.{n}.{key}": getattr(link, key) for n, link in enumerate(links) for key in LINK_ARRAYS}
            headers.append(header | {"name": name, "links": [self.names.index(link.name) for link in links]})
            arrays |= {f"table.{number}.{key}": array for key, array in own.items()}
        write_archive(path, "posterior", {"tables": headers}, arrays)


def relinked(views: Mapping[str, View]) -> dict[str, View]:
    """Each borrows from the fits that the others have now."""

    def relink(own: Borrowed) -> Borrowed:
        return replace(own, links=tuple(link._replace(fit=views[link.name].fit) for link in own.links))

    return {name: replace(view, borrowed=view.borrowed and relink(view.borrowed)) for name, view in views.items()}


def thinned(views: Mapping[str, View], counts: Mapping[str, int]) -> dict[str, View]:
    """With about that many draws of each table."""
    return relinked({name: replace(view, fit=view.fit.thinned(counts[name])) for name, view in views.items()})


def _borrowed(view: View, arrays: dict[str, np.ndarray], sources: list[tuple[str, View]]) -> Borrowed:
    sizes = dict(zip(("subject", "time"), (len(view.data.subjects), len(view.data.grid)), strict=True))
    sizes["feature"], own, links = view.fit.design.data.feature_count, group(arrays, "borrowed."), []
    for name, array in own.items():
        check_axes(f"borrowed.{name}", array, "subject feature time", sizes)
        check_finite(f"borrowed.{name}", array)
    for number, (table, source) in enumerate(sources):
        link = Link(table, source.fit, source.model.key, **group(arrays, f"link.{number}."))
        if len(source.data.grid) != sizes["time"] or not source.data.subjects.equals(view.data.subjects):
            raise Damaged("its tables differ in their subjects or times")
        known = sizes | {"other": source.fit.design.data.feature_count}
        for name, axes in zip(LINK_ARRAYS, ("subject time", "other feature"), strict=True):
            check_axes(f"link.{number}.{name}", getattr(link, name), axes, known)
        links.append(link)
    return Borrowed(**own, links=tuple(links))


@public
def load(path: PathLike, device: str | torch.device = "auto") -> Any:
    """Read what `save` wrote: a `Posterior`, or several tables.

    Args:
        path: a file of this or any earlier release.
        device: on which its answers are computed.

    Returns:
        What was saved.

    Example:
        >>> posterior.save("model.bamifun")
        >>> np.array_equal(bf.load("model.bamifun").mean(), posterior.mean())
        True
    """
    header, arrays = read_archive(path, "posterior")
    with naming_damage(path):
        if "tables" not in header:
            return Posterior(storage.restore(*files.posterior(header, arrays), device))
        views: dict[str, View] = {}
        for number, own in enumerate(header["tables"]):
            own, parts = files.posterior(own | {"version": header["version"]}, group(arrays, f"table.{number}."))
            view = storage.restore(own, parts, device)
            if "borrowed.shift" in parts:
                view = replace(view, borrowed=_borrowed(view, parts, [list(views.items())[n] for n in own["links"]]))
            views[own["name"]] = view
        return Tables(views)

"""What a modelling language knows of a run, beyond its numbers: names, axes and data."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.layout import Layout, PyTree


class Axis(NamedTuple):
    size: int
    name: str | None = None
    labels: Sequence[Any] | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Variables:
    """A model's variables. It travels with a run as its `keep`, so no file holds it."""

    constrain: Callable[[PyTree], PyTree]
    """From a position to the dict of variables."""
    keep: Callable[[PyTree], PyTree] | None
    """The user's own function of that dict."""
    axes: Mapping[str, tuple[Axis, ...]]
    observed: Mapping[str, np.ndarray]
    log_likelihood: Callable[[PyTree], Mapping[str, np.ndarray]]
    """From the stored draws to the pointwise log likelihood of each observed variable."""
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The variable that a leaf of the position stands for, where their names differ."""
    coordinates: Sequence[str] = ()
    """The name of each number of a position that is one vector, and so has none of its own."""

    def __call__(self, position: PyTree) -> PyTree:
        variables = self.constrain(position)
        return variables if self.keep is None else self.keep(variables)

    def axes_of(self, name: str, shape: tuple[int, ...]) -> tuple[Axis, ...]:
        """The model's axes, unless a transform or `keep` has given the name another shape."""
        axes = self.axes.get(name, ())
        return axes if tuple(axis.size for axis in axes) == shape else tuple(map(Axis, shape))

    def position_names(self, layout: Layout) -> list[str]:
        return list(self.coordinates) or self.names(layout, self.aliases)

    def names(self, layout: Layout, aliases: Mapping[str, str]) -> list[str]:
        """Like `layout.names`, with the model's names and labels: "effect[north]"."""
        names = []
        for name, leaf in zip(layout.leaf_names(), layout.leaves, strict=True):
            name = aliases.get(name, name)
            (title,) = Layout.of({name: jax.ShapeDtypeStruct((), leaf.dtype)}).names()
            for labels in itertools.product(*map(_texts, self.axes_of(name, leaf.shape))):
                names.append(f"{title}[{', '.join(labels)}]" if labels else title)
        return names


def check_keep(keep: Any) -> None:
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function of the dict of variables, but got {keep!r}.")


def _texts(axis: Axis) -> list[str]:
    texts = map(str, range(axis.size) if axis.labels is None else axis.labels)
    return [text if text.isprintable() else repr(text) for text in texts]

"""Sums and products of base kernels, as rivals."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel

from torchdisc._checks import as_count
from torchdisc._text import first_few
from torchdisc.models.hyperparameters.copies import faithful_copy
from torchdisc.models.hyperparameters.parameters import Role
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO
from torchdisc.models.model import Model, as_process
from torchdisc.models.process import GaussianProcess

MAX_COMPOSITIONS = 500


class _Expression(NamedTuple):
    """A sum or a product of parts, in a fixed order; or, with no parts, one base kernel."""

    bases: tuple[int, ...]
    sign: str = ""
    parts: tuple["_Expression", ...] = ()

    def joined(self, sign: str, base: int) -> "_Expression":
        parts = (*(self.parts if self.sign == sign else [self]), _Expression((base,)))
        return _Expression(tuple(sorted((*self.bases, base))), sign, tuple(sorted(parts)))

    def name(self, names: Sequence[str]) -> str:
        texts = (
            f"({part.name(names)})" if part.sign == "+" else part.name(names) for part in self.parts
        )
        return f" {self.sign} ".join(texts) if self.parts else names[self.bases[0]]

    def kernel(self, kernels: Sequence[Kernel]) -> Kernel:
        if not self.parts:
            return faithful_copy(kernels[self.bases[0]])
        kind = AdditiveKernel if self.sign == "+" else ProductKernel
        return kind(*(part.kernel(kernels) for part in self.parts))

    def prefixes(self, prefix: str = "") -> Iterator[tuple[int, str]]:
        """Yield each base kernel with what the names of its parameters begin with."""
        if not self.parts:
            yield self.bases[0], prefix
        for index, part in enumerate(self.parts):
            yield from part.prefixes(f"{prefix}{index}.")


def compositions(
    kernels: Mapping[str, Kernel] | Sequence[Kernel],
    depth: int = 2,
    *,
    unknown: Mapping[str, Any] | str | None = None,
    **options: Any,
) -> list[Model]:
    """Return the base kernels, and their sums and products, as named rivals.

    Each further level adds a base kernel to a whole expression, or multiplies it by one. No
    expression uses a base kernel twice; for two of a kind, give it under two names.

    Args:
        kernels: The base kernels by name, or as a list, which names them by their classes.
        depth: The most base kernels in one rival.
        unknown: As for `Model`. Each rival takes the entries that apply to it. A name may begin
            with that of a base kernel, as in `"cycle.lengthscale"`, and `"1.variance"` is the
            variance of a sum's second term.
        **options: For every `Model`, such as `noise`, `mean` or `coordinates`.

    Returns:
        The models, the simplest first.

    Examples:
        >>> from gpytorch.kernels import PeriodicKernel, RBFKernel
        >>> bases = {"drift": RBFKernel(), "cycle": PeriodicKernel()}
        >>> models = td.compositions(bases, unknown={"period": (2, 30), "variance": "any"})
        >>> [model.name for model in models]
        ['drift', 'cycle', 'drift + cycle', 'drift * cycle']
    """
    names, bases = _named(kernels)
    if "name" in options:
        raise ValueError("compositions names its models itself; name the base kernels instead")
    models, used = [], set[str]()
    for expression in _expressions(len(bases), as_count(depth, "depth")):
        kernel, priors = expression.kernel(bases), unknown
        if isinstance(unknown, Mapping):
            process = as_process(Model(kernel, **options))
            prefixes = {names[base]: prefix for base, prefix in expression.prefixes()}
            # Those of one base kernel come last, and so override the general ones.
            keys = sorted(unknown, key=lambda key: str(key).partition(".")[0] in names)
            priors = {}
            for key in keys:
                if name := _applied(key, process, prefixes, names):
                    priors[name] = unknown[key]
                    used.add(key)
        models.append(Model(kernel, name=expression.name(names), unknown=priors, **options))
    keys = list(unknown) if isinstance(unknown, Mapping) else []
    if unused := [repr(key) for key in keys if key not in used]:
        raise ValueError(f"no composition has a parameter for {first_few(unused, 5)} in unknown")
    return models


def _named(kernels: Mapping[str, Kernel] | Sequence[Kernel]) -> tuple[list[str], list[Kernel]]:
    is_listed = isinstance(kernels, Sequence | Mapping)
    bases = list(kernels.values() if isinstance(kernels, Mapping) else kernels) if is_listed else []
    if not bases or not all(isinstance(kernel, Kernel) for kernel in bases):
        raise ValueError("kernels must be a list or a dictionary of one or more GPyTorch kernels")
    if isinstance(kernels, Mapping):
        return list(map(str, kernels)), bases
    inner = (kernel.base_kernel if isinstance(kernel, ScaleKernel) else kernel for kernel in bases)
    kinds = [type(kernel).__name__.removesuffix("Kernel") or "Kernel" for kernel in inner]
    numbered = (f"{kind}{kinds[: index + 1].count(kind)}" for index, kind in enumerate(kinds))
    pairs = zip(kinds, numbered, strict=True)
    return [kind if kinds.count(kind) == 1 else other for kind, other in pairs], bases


def _expressions(count: int, depth: int) -> list[_Expression]:
    found = level = [_Expression((base,)) for base in range(count)]
    for _ in range(min(depth, count) - 1):
        steps = itertools.product("+*", level, range(count))
        joined = (part.joined(sign, base) for sign, part, base in steps if base not in part.bases)
        level = list(dict.fromkeys(joined))
        if len(found := found + level) > MAX_COMPOSITIONS:
            raise ValueError(
                f"these kernels have more than {MAX_COMPOSITIONS} compositions, which is the "
                "limit; lower depth, or give fewer"
            )
    return found


def _applied(
    key: str, process: GaussianProcess, prefixes: Mapping[str, str], names: Sequence[str]
) -> str | None:
    """Return what this process calls an entry of `unknown`; None if it does not apply."""
    base, _, rest = str(key).partition(".")
    if rest and base in names:
        if base not in prefixes:
            return None
        key = prefixes[base] + rest
    found, apart = process.find(key), process.find("variance")
    # A product has one variance, whatever its factors carry.
    applies = any(parameter.role is not Role.VARIANCE or parameter in apart for parameter in found)
    return key if applies or key == NOISE_RATIO else None

"""The damped harmonic oscillator that is driven by white noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from torchdisc._checks import CPU, as_number
from torchdisc._pickling import publish
from torchdisc.models.covariance.kernels import scaled, set_exactly
from torchdisc.models.covariance.state_space import Kind, StateSpaceForm, damped_waves
from torchdisc.models.covariance.terms import Input, Term
from torchdisc.models.hyperparameters.parameters import Values, as_components
from torchdisc.models.hyperparameters.slots import Writer, slot_of
from torchdisc.models.pairs import Pairs


def oscillator(period: float, quality: float, variance: float = 1.0) -> ScaleKernel:
    """Return the covariance of a damped harmonic oscillator that is driven by white noise.

    With ω = 2π / period, Q the quality and η = √(1 − 1/4Q²), the correlation at a lag τ is
    exp(−ωτ/2Q) (cos ηωτ + sin(ηωτ) / 2ηQ). It is for sites with one coordinate, such as times.

    Args:
        period: The period that it would have without damping.
        quality: Q. The correlation fades by a factor of e in Q/π periods. At 1/2 the kernel is a
            Matérn 3/2, and below that it no longer swings.
        variance: The covariance at lag 0.

    Returns:
        A GPyTorch `ScaleKernel`, with the hyperparameters `period`, `quality` and `variance`.

    Examples:
        >>> kernel = td.oscillator(period=10, quality=20)
        >>> times = torch.tensor([[0.0], [5.0], [10.0]], dtype=torch.float64)
        >>> kernel(times).to_dense()[0].round(decimals=2).tolist()
        [1.0, -0.92, 0.85]
    """
    with CPU:
        base = OscillatorKernel(period, quality)
    return scaled(base, as_number(variance, "variance", above=0))


class OscillatorKernel(Kernel):
    """The correlation of `oscillator`."""

    def __init__(self, period: float = 1.0, quality: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        for name in ("raw_period", "raw_quality"):
            raw = torch.zeros(*self.batch_shape, 1, 1, dtype=torch.float64)
            self.register_parameter(name, torch.nn.Parameter(raw))
        self.period, self.quality = period, quality

    @property
    def period(self) -> Any:
        return self.raw_period_constraint.transform(self.raw_period)

    @period.setter
    def period(self, value: float) -> None:
        set_exactly(self, "period", as_number(value, "period", above=0))

    @property
    def quality(self) -> Any:
        return self.raw_quality_constraint.transform(self.raw_quality)

    @quality.setter
    def quality(self, value: float) -> None:
        set_exactly(self, "quality", as_number(value, "quality", above=0))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        _require_a_line(x1)
        lags = (x1.double() - (x2 if diag else x2.mT).double()).abs()
        value = _correlation(lags, self.period.double(), self.quality.double()).to(x1.dtype)
        return value.squeeze(-1) if diag else value


@dataclass(frozen=True)
class Oscillator(Term):
    """The correlation of `oscillator`."""

    period: str
    quality: str

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        _require_a_line(pairs.left)
        period, quality = self._values(values, pairs.left.device)
        return _correlation(pairs.distance, period.unsqueeze(-1), quality.unsqueeze(-1))

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm:
        return StateSpaceForm.of(Kind.OSCILLATOR, *_rates(*self._values(values, device)))

    def export(self, writer: Writer) -> Kernel:
        kernel = OscillatorKernel()
        writer.write(kernel, slot_of(kernel, "raw_period"), self.period)
        writer.write(kernel, slot_of(kernel, "raw_quality"), self.quality)
        return kernel

    def inputs(self, points: Tensor) -> Iterator[Input]:
        yield Input(self.period, points, True, quality=self.quality)

    def _values(self, values: Values, device: torch.device) -> list[Tensor]:
        return [as_components(values[name], device) for name in (self.period, self.quality)]


def _rates(period: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
    """Return the damping and the angular frequency."""
    frequency = 2 * math.pi / period
    return frequency / (2 * quality), frequency


def _correlation(lags: Tensor, period: Tensor, quality: Tensor) -> Tensor:
    damping, frequency = _rates(period, quality)
    cosine, sine = damped_waves(lags, damping, frequency)
    return torch.addcmul(cosine, damping, sine)


def _require_a_line(points: Tensor) -> None:
    if points.shape[-1] != 1:
        raise ValueError(
            f"an oscillator is a covariance on one axis, and the sites have {points.shape[-1]}; "
            "choose the axis of time with active_dims, or dims in a study file"
        )


publish("torchdisc._pickling", [OscillatorKernel])

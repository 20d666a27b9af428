"""Each kind of fault, planted in a clean series at several sizes and places, with the right answer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.audit import Audit, audit
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.tensor import fit_tensor

from .slices import tear

GAIN_TOLERANCE = 0.02


@dataclass(frozen=True)
class Series:
    """A series whose first volume is at b=0, and its noise map."""

    data: Array
    table: GradientTable
    sigma: Array

    def take(self, volumes: Array) -> "Series":
        return replace(self, data=self.data[..., volumes], table=self.table.take(volumes))

    def insert(self, place: int, images: Array, b: float, vector: Array) -> "Series":
        places = [place] * images.shape[3]
        table = GradientTable(
            np.insert(self.table.bvals, places, b), np.insert(self.table.bvecs, places, vector, 0)
        )
        data = np.concatenate([self.data[..., :place], images, self.data[..., place:]], 3, dtype=np.float32)
        return replace(self, data=data, table=table)

    def scale(self, gain: Array) -> "Series":
        return replace(self, data=self.data * gain.astype(np.float32))

    def noise(self, count: int, seed: int = 0) -> Array:
        """Complex noise, which is zero wherever the scanner masked the scan."""
        parts = np.random.default_rng(seed).standard_normal((2, *self.sigma.shape, count), np.float32)
        return np.asarray((parts[0] + 1j * parts[1]) * (self.sigma * self.data.any(axis=3))[..., None])

    def with_b0(self, places: list[int]) -> "Series":
        """Repeat the first volume, with a little noise of its own, before each of `places`."""
        series = self
        for place in sorted(places, reverse=True):
            series = series.insert(place, np.abs(self.data[..., :1] + self.noise(1, place)), 0, np.zeros(3))
        return series


@dataclass(frozen=True)
class Fault:
    """A faulty series, the one finding that it must give, and a check of the audit's values."""

    name: str
    series: Series
    code: str
    level: str = "repaired"
    holds: Callable[[Audit], bool] = lambda found: True

    def outcome(self) -> tuple[str, Audit]:
        """right, missed (no finding) or wrong."""
        found = audit(self.series.data, self.series.table)
        said = {(finding.code, finding.level) for finding in found.findings}
        right = said == {(self.code, self.level)} and self.holds(found)
        return "right" if right else "wrong" if said else "missed", found


def noise_volumes(clean: Series) -> Iterator[Fault]:
    for (place, count), (b, vector) in product(
        zip(_places(clean), (1, 2, 5), strict=True), _rows(clean, 3000)
    ):
        noise = clean.noise(count)
        series = clean.insert(place, noise.real if clean.data.min() < 0 else np.abs(noise), b, vector)
        if count < 5 or not vector.any() or len(clean.table.bvals) > 12:
            name = f"{count} at {place}, b={b:g}, {vector.any():d}"
            yield Fault(name, series, "noise-volumes", holds=_leaves_out(place, count))


def derived_maps(clean: Series) -> Iterator[Fault]:
    table, data = clean.table, np.abs(clean.data)
    shell = data[..., table.shells == table.shells[table.is_directed].min()]
    b0, trace = data[..., table.is_b0].mean(3), np.exp(np.log(shell.clip(1e-3)).mean(3))
    inside = b0 > b0.mean()
    adc = np.log(b0.clip(1e-3) / trace).clip(0) * inside
    maps = {
        "ADC": np.round(1000 * adc),
        "ADC in mm²/s": adc / 1000,
        "exponential ADC": 1000 * np.exp(-adc) * inside,
    }
    maps |= {"FA": 1000 * fit_tensor(data, table, inside).fa, "trace": np.round(trace), "mean": shell.mean(3)}
    for (name, image), (place, (b, vector)) in product(
        maps.items(), zip(_places(clean)[::-1] * 2, _rows(clean) + _rows(clean)[::-1][:2], strict=False)
    ):
        series = clean.insert(place, image[..., None], b, vector)
        yield Fault(
            f"{name} at {place}, b={b:g}, {vector.any():d}",
            series,
            "derived-volume",
            holds=_leaves_out(place, 1),
        )
    end, images = len(table.bvals), np.stack([maps[name] for name in ("trace", "ADC", "FA")], 3)
    yield Fault(
        "three maps", clean.insert(end, images, 0, np.zeros(3)), "derived-volume", holds=_leaves_out(end, 3)
    )


def gain_steps(clean: Series) -> Iterator[Fault]:
    count = len(clean.table.bvals)
    for share, factor, b0 in product((0.3, 0.5, 0.7), (0.5, 0.9, 1.15, 1.6, 4), (False, True)):
        place = round(share * count)
        series = clean.with_b0([place] * b0)
        gain = np.where(np.arange(count + b0) < place, 1, factor)
        if 4 <= place <= count - 4:
            yield Fault(f"×{factor} at {place}, b0={b0}", series.scale(gain), "gain-step", holds=_finds(gain))
    if count >= 18:
        gain = np.repeat([1, 1.5, 0.8], np.diff([0, count // 3, 2 * count // 3, count]))
        yield Fault("three series", clean.scale(gain), "gain-step", holds=_finds(gain))


def unanchored_steps(clean: Series) -> Iterator[Fault]:
    series = clean if len(np.unique(clean.table.shells)) > 2 else _with_second_shell(clean)
    for factor in (0.5, 0.75, 1.35, 2):
        gain = np.where(series.table.shells == series.table.shells.max(), factor, 1)
        yield Fault(f"×{factor}", series.scale(gain), "gain-step", "problem", _finds(np.ones(len(gain))))


def measurable_drift(clean: Series) -> Iterator[Fault]:
    count = len(clean.table.bvals)
    for places, change in product(([count], [count // 3, 2 * count // 3, count]), (-0.2, -0.1, -0.05, 0.08)):
        series = clean.with_b0(places)
        time = np.linspace(0, 1, len(series.table.bvals))
        shapes = {"linear": time} | (
            {"warming": np.expm1(-2 * time) / np.expm1(-2)} if len(places) > 1 else {}
        )
        for name, shape in shapes.items():
            gain = 1 + change * shape
            yield Fault(
                f"{change:+} {name}, {len(places)} more b=0", series.scale(gain), "drift", holds=_finds(gain)
            )


def unmeasurable_drift(clean: Series) -> Iterator[Fault]:
    count = len(clean.table.bvals)
    for change in (-0.3, -0.2, -0.12, 0.15):
        series = clean.scale(np.linspace(1, 1 + change, count))
        yield Fault(f"{change:+}", series, "drift", "problem", _finds(np.ones(count)))


def wrapped_integers(clean: Series) -> Iterator[Fault]:
    for peak in (33_000, 45_000, 65_535):
        true = np.round(np.abs(clean.data) * np.float32(peak / clean.data.max()))
        series = replace(clean, data=(true + 2**15) % 2**16 - 2**15)

        def restores(found: Audit, data: Array = series.data, true: Array = true) -> bool:
            return np.array_equal(found.measurements(data), true)

        yield Fault(f"up to {peak}", series, "wrapped-integers", holds=restores)


def b_in_vector_length(clean: Series) -> Iterator[Fault]:
    for ratio, largest, mixed in product((1.5, 2), (True, False), (True, False)):
        series = _with_second_shell(clean, ratio)
        if mixed:
            series = series.take(
                np.r_[0, 1 + np.random.default_rng(0).permutation(len(series.table.bvals) - 1)]
            )
        true = series.table.bvals
        nominal = true.max() if largest else true[true > 0].min()
        table = replace(series.table, bvals=nominal * (true > 0), lengths=np.sqrt(true / nominal))

        def corrects(found: Audit, true: Array = true) -> bool:
            return np.allclose(found.table.bvals, true)

        name = f"ratio {ratio}, nominal {nominal:g}, mixed={mixed}"
        yield Fault(name, replace(series, table=table), "b-in-vector-length", holds=corrects)


def odd_volumes(clean: Series) -> Iterator[Fault]:
    count = len(clean.table.bvals)
    for place, factor in product((count // 2, count - 1), (0.7, 1.5)):
        yield Fault(
            f"×{factor} at {place}",
            clean.scale(np.where(np.arange(count) == place, factor, 1)),
            "odd-volumes",
            "problem",
        )
    yield Fault("rows shifted", replace(clean, data=np.roll(clean.data, 1, 3)), "odd-volumes", "problem")


def torn_volumes(clean: Series) -> Iterator[Fault]:
    count = len(clean.table.bvals)
    for place in (2, count // 2, count - 1) if count > 10 else ():
        series = replace(clean, data=tear(clean.data, [place]))
        yield Fault(f"volume {place}", series, "torn-volumes", holds=_leaves_out(place, 1))
    yield Fault("the only b=0", replace(clean, data=tear(clean.data, [0])), "torn-volumes", "problem")


KINDS = {
    "Noise-only volumes": noise_volumes,
    "Derived maps": derived_maps,
    "Gain step": gain_steps,
    "Gain step, no shared shell": unanchored_steps,
    "Drift, b=0 spread": measurable_drift,
    "Drift, b=0 first": unmeasurable_drift,
    "Wrapped integers": wrapped_integers,
    "b in the vectors' length": b_in_vector_length,
    "Odd volumes": odd_volumes,
    "Motion within a volume": torn_volumes,
}


def _with_second_shell(clean: Series, ratio: float = 2) -> Series:
    """Append the highest shell again at a higher b, with a brain's kurtosis and with noise of its own."""
    top = clean.table.shells == clean.table.shells.max()
    b0 = np.abs(clean.data[..., :1]).clip(1e-3)
    power = ratio**0.75
    signal = np.sqrt(
        np.maximum(clean.data[..., top] ** 2 - 2 * clean.sigma[..., None] ** 2 * (clean.data.min() >= 0), 0)
    )
    left = np.minimum(signal / b0, 1)
    # The first shell's own noise comes along, by the slope of the power.
    carried = np.minimum(power * left.mean(3, keepdims=True) ** (power - 1), 1)
    noise = clean.noise(int(top.sum()), 7)
    images = b0 * left**power + noise.real * np.sqrt(1 - carried**2)
    images = images if clean.data.min() < 0 else np.hypot(images, noise.imag)
    air = clean.data[..., 0] < clean.data[..., 0].mean() / 2
    images[air] = clean.data[air][:, top]  # scanners filter it in ways that no noise map tells
    table = GradientTable(
        np.r_[clean.table.bvals, ratio * clean.table.bvals[top]],
        np.r_[clean.table.bvecs, clean.table.bvecs[top]],
    )
    return replace(clean, data=np.concatenate([clean.data, images], 3, dtype=np.float32), table=table)


def _places(clean: Series) -> list[int]:
    return [0, len(clean.table.bvals) // 2, len(clean.table.bvals)]


def _rows(clean: Series, *lone: float) -> list[tuple[float, Array]]:
    """The ways in which converters list a volume that is no measurement."""
    b, vector = float(clean.table.bvals[clean.table.is_directed].min()), np.array([0.6, 0.8, 0])
    return [(0.0, 0 * vector), (b, 0 * vector), (b, vector), *((other + b, vector) for other in lone)]


def _leaves_out(place: int, count: int) -> Callable[[Audit], bool]:
    return lambda found: np.flatnonzero(~found.kept).tolist() == list(range(place, place + count))


def _finds(gain: Array) -> Callable[[Audit], bool]:
    return lambda found: bool(found.kept.all() and np.abs(np.log(found.gain / gain)).max() < GAIN_TOLERANCE)

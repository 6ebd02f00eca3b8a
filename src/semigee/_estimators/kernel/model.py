"""A model whose curves are local fits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from semigee._base.errors import OptionError
from semigee._base.notes import announce
from semigee._base.threads import slices
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm
from semigee._engine.local.problem import Interpolation, widening_notes
from semigee._estimators.kernel.sampling import (
    KernelEffects,
    KernelSampling,
    local_fits,
    parameters,
)
from semigee._estimators.kernel.stages import KernelFit
from semigee._inference.fitted import Coordinates, FittedModel
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import VarianceType
from semigee._terms.basis import Basis, Reporting, pilot_count
from semigee._terms.knots import SortedCovariates

# Standard errors are exact at up to this many points, and interpolated between them beyond it.
MOST_NODES = 256
NO_NODES = np.empty(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelModel(FittedModel):
    kernel: KernelFit

    @property
    def basis(self) -> Basis:
        return self.kernel.profile.design.basis

    @cached_property
    def _effects(self) -> KernelEffects:
        return KernelEffects(self.kernel, self.sandwich)

    @cached_property
    def _coordinates(self) -> dict[tuple[bytes, bool], Coordinates]:
        return {}

    def on_solution(self, contrasts: Floats) -> Floats:
        return contrasts[:, : len(self.kernel.fit.beta)] @ self.kernel.fit.to_beta

    def solution_covariance(self, variance: VarianceType) -> Floats:
        if not variance.refits:
            return self.sandwich.covariance(variance)
        back = np.linalg.inv(self.kernel.fit.to_beta)
        return (
            back @ self.coordinates().source.covariance(variance)[: len(back), : len(back)] @ back.T
        )

    def tested_on(self, term: SmoothTerm, count: int) -> tuple[Dataset, Basis]:
        n_rows = self.data.facts.n_rows
        weights = self.solution.data.rows().weights
        counts = {other.name: pilot_count(other, n_rows) for other in self.basis.terms.smooths} | {
            term.name: count
        }
        data = self.data.derive(partial(replace, weights=weights))
        return data, self.basis.with_counts(counts, SortedCovariates(data))

    def deletion_effects(self, on_solution: Floats) -> Floats:
        return np.hstack(self._effects.on_beta_and_means(1.0))

    def coordinates(self, nodes: Floats = NO_NODES, with_slopes: bool = False) -> Coordinates:
        key = (nodes.tobytes(), with_slopes)
        if key in self._coordinates:
            return self._coordinates[key]
        found = local_fits(self.kernel, nodes) if len(nodes) else None
        if found is not None:
            self._warn_if_widened(int((found.widths > self.bandwidth).sum()))
        theta = parameters(self.kernel, found, with_slopes)
        p = len(self.kernel.fit.beta)
        linear = (
            self.basis.linear.to_user() @ self.kernel.profile.design.kept @ np.eye(p, len(theta))
        )
        means = np.eye(len(self.basis.specs), len(theta), p)
        coordinates = Coordinates(
            theta,
            Reporting(self.basis, linear, means),
            KernelSampling(self._effects, found, with_slopes),
        )
        if len(self._coordinates) < 8:
            self._coordinates[key] = coordinates
        return coordinates

    def _warn_if_widened(self, count: int) -> None:
        """Unless the fit has said so already."""
        notes = widening_notes(count, self.kernel.profile.design.covariate)
        if notes and notes[0].category not in [each.category for each in self.solution.notes]:
            announce(notes)

    @property
    def bandwidth(self) -> float:
        return self.kernel.spec.window.bandwidth

    def _curve_rows(
        self, at: Floats, derivative: int, among: Floats | None = None
    ) -> tuple[Coordinates, Interpolation, Floats, Floats | None]:
        """Coordinates for these points, their interpolation, and the weights of level and slope."""
        degree = self.kernel.spec.window.degree
        if derivative > degree:
            raise OptionError(
                f"A local fit of degree {degree} has no derivative of order {derivative}."
            )
        inside = np.clip(at, *self._ends)
        among = at if among is None else among
        nodes = self._supported(np.unique(np.clip(among, *self._ends)))
        if len(nodes) > MOST_NODES:
            nodes = np.unique(np.quantile(nodes, np.linspace(0, 1, MOST_NODES), method="nearest"))
        slope = np.ones(len(at)) if derivative else (at - inside) * degree
        beyond = bool(degree and len(among) and (among.min() < nodes[0] or among.max() > nodes[-1]))
        coordinates = self.coordinates(nodes, bool(derivative) or beyond)
        return (
            coordinates,
            Interpolation.of(nodes, inside),
            np.full(len(at), 1.0 - derivative),
            slope if derivative or beyond else None,
        )

    def _contrast(self, coordinates: Coordinates, between: Interpolation, loads: Floats) -> Floats:
        """Maps theta to the sum of `loads` (points x levels and slopes) times the curves."""
        first = len(self.kernel.fit.beta) + len(self.basis.specs)
        width = loads.shape[1]
        rows = np.zeros((len(loads), len(coordinates.theta)))
        place = np.arange(len(loads))[:, None]
        for node, share in ((between.left, 1 - between.share), (between.right, between.share)):
            rows[place, first + node[:, None] * width + np.arange(width)] += share[:, None] * loads
        return rows

    @staticmethod
    def _loads(multipliers: Floats, level: Floats, slope: Floats | None) -> Floats:
        parts = (level,) if slope is None else (level, slope)
        return np.hstack([multipliers * part[:, None] for part in parts])

    def curve(
        self, index: int, at: Floats, derivative: int = 0, intercept: bool = False
    ) -> Estimand:
        design = self.kernel.profile.design
        given, at = at, design.placed(at)
        coordinates, between, level, slope = self._curve_rows(at, derivative)
        if derivative and design.scale:
            slope = design.scale.slope(given)
        loads = self._loads(np.eye(1, len(self.basis.blocks), index), level, slope)
        rows = self._contrast(coordinates, between, loads)
        exact = derivative == 0 and len(at) > MOST_NODES
        values = self._values(at)[:, index] if exact else rows @ coordinates.theta
        shift = coordinates.reporting.level(index, intercept) * (not derivative)
        return Estimand(values + shift @ coordinates.theta, rows + shift, coordinates.source)

    def _values(self, at: Floats) -> Floats:
        """All the curves (points x curves), extended in a line beyond the ends."""
        fit = self.kernel.fit
        mixing = self.kernel.profile.design.mixing
        q = len(self.basis.specs)
        local = fit.local
        ends = np.array(self._ends)
        inside = np.clip(at, *ends)
        supported = self._supported(inside)
        if supported is not inside:
            return Interpolation.of(supported, inside)(
                self._values(supported)
            ) + self._values_beyond(at)
        if fit.nodes is None:
            smoothed, widened = local.least_squares((local.y - fit.known)[:, None], inside)
            levels = smoothed[:, :, 0]
        else:
            on_grid = len(fit.nodes.nodes) < len(np.unique(local.t))
            found = (
                fit.nodes
                if on_grid or not len(at)
                else local_fits(self.kernel, local.nodes_for(inside))
            )
            levels = Interpolation.of(found.nodes, inside)(found.alpha[:, :q])
            widened = int((found.widths > self.bandwidth).sum())
        self._warn_if_widened(widened)
        return levels @ mixing.T + self._values_beyond(at)

    def _values_beyond(self, at: Floats) -> Floats | float:
        """What the curves' straight extensions add to their values at the ends."""
        ends = np.array(self._ends)
        mixing = self.kernel.profile.design.mixing
        excess = at - np.clip(at, *ends)
        if not (self.kernel.spec.window.degree and excess.any()):
            return 0.0
        edges = local_fits(self.kernel, ends)
        slopes = edges.alpha[:, len(mixing) :] / edges.widths[:, None]
        return excess[:, None] * slopes[(excess > 0).astype(int)] @ mixing.T

    def _supported(self, points: Floats) -> Floats:
        """The points, with those in a gap to be bridged replaced by its two ends, and then sorted.

        A local line in a wide gap rests on a few close values to one side, and can go anywhere.
        """
        if not self.kernel.spec.bridges_gaps:
            return points
        local = self.kernel.fit.local
        t = local.t[local.order]
        right = np.minimum(t.searchsorted(points), len(t) - 1)
        in_gap = (t[right] > points) & (t[right] - t[np.maximum(right - 1, 0)] > self.bandwidth)
        if not in_gap.any():
            return points
        return np.unique(np.concatenate([points[~in_gap], t[right[in_gap]], t[right[in_gap] - 1]]))

    def raw_values(self, rows: Rows) -> list[Floats]:
        return list(self._values(self.kernel.profile.design.points(rows)).T)

    def eta(self, rows: Rows) -> Floats:
        design = self.kernel.profile.design
        curves = design.multipliers(rows) * self._values(design.points(rows))
        eta = design.z(rows) @ self.kernel.fit.beta + curves.sum(axis=1)
        return eta if rows.offset is None else eta + rows.offset

    def predictors(
        self, rows: Rows, among: Mapping[str, Floats] | None = None
    ) -> Iterator[Estimand]:
        design = self.kernel.profile.design
        eta = self.eta(rows)
        coordinates, between, level, slope = self._curve_rows(
            design.points(rows),
            0,
            None if among is None else design.placed(among[design.covariate]),
        )
        z = design.z(rows)
        loads = self._loads(design.multipliers(rows), level, slope)
        for block in slices(len(rows), 8192):
            own = Interpolation(between.left[block], between.right[block], between.share[block])
            contrast = self._contrast(coordinates, own, loads[block])
            contrast[:, : z.shape[1]] = z[block]
            yield Estimand(eta[block], contrast, coordinates.source)

    @property
    def _ends(self) -> tuple[float, float]:
        """On the scale of the local fits."""
        local = self.kernel.fit.local
        return float(local.t[local.order[0]]), float(local.t[local.order[-1]])

    def limits(self, index: int) -> tuple[float, float]:
        scale = self.kernel.profile.design.scale
        return scale.limits if scale else self._ends

    def edf(self, index: int) -> float:
        """The usual large-sample trace of a local fit: K(0) range / bandwidth, plus the ends."""
        low, high = self._ends
        window = self.kernel.spec.window
        peak = {"epanechnikov": 0.75, "biweight": 0.9375, "triangular": 1.0, "uniform": 0.5}
        trace = peak.get(window.kernel, 0.3989) * (high - low) / window.bandwidth
        return max(trace + 0.5 + window.degree, 1 + window.degree) - self.basis.specs[index].centred

    def smoothness(self, term: SmoothTerm) -> str:
        return f"bandwidth {self.bandwidth:.4g}"

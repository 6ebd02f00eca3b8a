"""The parameters of a kernel model, and their sampling distribution.

They are beta, the curves' means, and the curves at whichever points are asked for. Their
covariance adds up each cluster's first-order effect on them.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from semigee._base.threads import ONE_BLAS_THREAD
from semigee._base.types import TINY, Floats, Indices, indices
from semigee._core.layout import cluster_sums
from semigee._engine.local.problem import Interpolation, NodeFit
from semigee._estimators.kernel.stages import KernelFit
from semigee._inference.variance.resampling import replicates
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import Proportions, Sampling, VarianceType

# Nodes to a bandwidth when the transposed smoother needs a grid. It enters only variances.
TRANSPOSED_DENSITY = 6


def centring_weights(kernel: KernelFit) -> Floats:
    """Each row's weight in each curve's mean (rows x curves)."""
    rows = kernel.profile.rows
    local = kernel.fit.local
    columns = []
    for spec in kernel.profile.design.specs:
        weights = np.ones(len(rows)) if spec.level is None else spec.multiplier(rows)
        if spec.term.options.center == "integral":
            t = local.t[local.order]
            weights[local.order] = np.diff(np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]]))
        columns.append(weights / max(weights.sum(), TINY))
    return np.column_stack(columns)


def local_fits(kernel: KernelFit, nodes: Floats, with_derivative: bool = True) -> NodeFit:
    """At any nodes, begun from the fitted curves. A fitted node keeps its width."""
    fit = kernel.fit
    local = kernel.fit.local
    alpha = np.zeros((len(nodes), local.n_local))
    widths = np.full(len(nodes), local.window.bandwidth)
    if fit.nodes is not None:
        near = Interpolation.of(fit.nodes.nodes, nodes)
        alpha[:] = near(fit.nodes.alpha)
        widths = np.where(
            fit.nodes.nodes[near.right] == nodes, fit.nodes.widths[near.right], widths
        )
    z = kernel.profile.z if with_derivative else np.empty((len(local.t), 0))
    return local.solve(nodes, fit.known, z, alpha, widths)


def _picks(kernel: KernelFit, with_slopes: bool) -> Floats:
    """Maps a local fit to the curves' levels, and then maybe to their slopes per width."""
    mixing = kernel.profile.design.mixing
    local = kernel.fit.local
    return np.kron(np.eye(1 + with_slopes, local.window.degree + 1), mixing).copy(order="C")


def parameters(kernel: KernelFit, found: NodeFit | None, with_slopes: bool) -> Floats:
    """Beta, the curves' means, and by node their levels and slopes."""
    fit = kernel.fit
    mixing = kernel.profile.design.mixing
    means = np.einsum("nk,nk->k", centring_weights(kernel), fit.levels @ mixing.T)
    if found is None:
        return np.concatenate([fit.beta, means])
    curves = found.alpha @ _picks(kernel, with_slopes).T
    curves[:, len(mixing) :] /= found.widths[:, None]
    return np.concatenate([fit.beta, means, curves.ravel()])


@dataclass(frozen=True, eq=False)
class KernelEffects:
    """What the clusters do to beta and to the curves' means, whatever the nodes."""

    kernel: KernelFit
    sandwich: Sandwich

    @cached_property
    def _through_curves(self) -> tuple[Floats, Floats]:
        """Each cluster's effect through the local fits: on beta's equations, and on the means."""
        kernel = self.kernel
        fit = self.kernel.fit
        solution = self.sandwich.solution
        local = fit.local
        at = solution.by_row()
        rows = solution.data.rows()
        mixing = kernel.profile.design.mixing
        loads = centring_weights(kernel)[:, None, :] * mixing.T
        if kernel.spec.through_curves:
            whitener = solution.equations.covariance.whitener(rows.layout)
            columns = at.slope[:, None] * (rows.x @ fit.to_beta)
            pull = at.slope[:, None] * whitener.apply(columns, inverse=True)
            loads = np.concatenate([loads, local.by[:, :, None] * pull[:, None, :]], axis=2)
        found = fit.nodes or local_fits(
            kernel, local.nodes_for(local.t, TRANSPOSED_DENSITY), with_derivative=False
        )
        weights = local.transposed(fit.known, found, loads)
        sums = cluster_sums(rows.layout.starts, weights * (local.y - at.mean)[:, None])
        return sums[:, len(mixing) :], sums[:, : len(mixing)]

    def on_beta_and_means(self, power: float) -> tuple[Floats, Floats]:
        fit = self.kernel.fit
        on_equations, on_means = self._through_curves
        terms = self.sandwich.effects(power)
        if self.kernel.spec.through_curves:
            terms = terms - on_equations @ self.sandwich.bread
        beta = terms @ fit.to_beta.T
        slopes = np.einsum("nk,nqp->kqp", centring_weights(self.kernel), fit.slopes)
        return beta, on_means + beta @ np.einsum(
            "kq,kqp->pk", self.kernel.profile.design.mixing, slopes
        )


@dataclass(frozen=True, eq=False)
class KernelSampling(Sampling):
    """The sampling distribution of `parameters` at one set of nodes."""

    shared: KernelEffects
    found: NodeFit | None
    with_slopes: bool
    known: dict[str, Floats] = field(default_factory=dict)

    @property
    def n_clusters(self) -> int:
        return self.shared.sandwich.n_clusters

    @ONE_BLAS_THREAD
    def effects(self, power: float) -> Floats:
        kernel = self.shared.kernel
        found = self.found
        beta, means = self.shared.on_beta_and_means(power)
        if found is None:
            return np.hstack([beta, means])
        picks = _picks(kernel, self.with_slopes)
        curves = kernel.fit.local.influence(kernel.fit.known, found, picks, power)
        curves += (picks @ found.derivative) @ beta.T
        curves[:, means.shape[1] :] /= found.widths[:, None, None]
        return np.hstack([beta, means, curves.reshape(-1, len(beta)).T])

    def working(self) -> Floats:
        """Beta takes its model-based covariance, and the rest keep their regression on it."""
        covariance = self.sandwich(0.0)
        to_beta = self.shared.kernel.fit.to_beta
        p = len(to_beta)
        slope = covariance[:, :p] @ np.linalg.pinv(covariance[:p, :p], hermitian=True)
        slope[:p] = np.eye(p)
        wanted = to_beta @ self.shared.sandwich.working() @ to_beta.T
        return covariance + slope @ (wanted - covariance[:p, :p]) @ slope.T

    def proportions(self) -> Proportions:
        own = self.shared.sandwich.proportions()
        return own._replace(n_parameters=own.n_parameters + self.shared.kernel.fit.local.n_local)

    def draws(self) -> Floats:
        kernel = self.shared.kernel
        found = self.found

        def estimate(clusters: Indices) -> Floats | None:
            again = kernel.replicate(clusters)
            at_nodes = None if found is None else local_fits(again, found.nodes)
            return (
                parameters(again, at_nodes, self.with_slopes)
                if again.fit.solution.failure is None
                else None
            )

        size = len(parameters(kernel, found, self.with_slopes))
        return replicates(
            "bootstrap", estimate, self.n_clusters, size, self.shared.sandwich.settings
        )

    def reference(self, contrasts: Floats, blocks: Indices, variance: VarianceType) -> Floats:
        """Reference distributions from the leverages, for the blocks that are of beta alone."""
        found = super().reference(contrasts, blocks, variance)
        to_beta = self.shared.kernel.fit.to_beta
        for b, (first, last) in enumerate(itertools.pairwise(blocks)):
            if len(to_beta) and not contrasts[first:last, len(to_beta) :].any():
                own = contrasts[first:last, : len(to_beta)] @ to_beta
                found[:, b] = self.shared.sandwich.reference(own, indices([0, len(own)]), variance)[
                    :, 0
                ]
        return found

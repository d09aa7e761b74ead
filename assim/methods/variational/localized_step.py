"""The LM step for fewer members than unknowns.

1. Perturb the whitened errors by U, and get the observations' response J U by finite differences.
2. At each site, solve the damped problem in ensemble space with the tapered observations of the whole
   window, in two ways. Together the sites give two directions. With no radius there are none.
3. Minimize the damped Gauss-Newton model exactly over the span of U, these directions, v, and any direction that a
   regression on the same runs gives.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from assim.engine.base import Handle
from assim.engine.ensemble import Blocks, Tiles, as_slice
from assim.linalg.gain import Gain
from assim.localization.tapers import Sites, Taper
from assim.methods.base import Context
from assim.methods.ensemble.local import local_problems, observation_positions, taper_for
from assim.methods.failures import tolerate
from assim.methods.variational.regression import Samples, samples_along
from assim.methods.variational.responses import Responses, Room, damped_minimum, follow, respond, responses_to, size_of
from assim.methods.variational.smoother_pass import sampling_margin, share_linearized
from assim.methods.variational.trajectory import Linearized, Step
from assim.problem.system import System
from assim.problem.whole_runs import by_time
from assim.support.arrays import Array
from assim.support.random import Stream


def _projected(system: System, controls: Array) -> Array:
    return np.concatenate([system.project(part, k) for k, part in enumerate(by_time(system, controls))], axis=-1)


@dataclass(frozen=True)
class _Window:
    """The positions of all controls and observations. `order` sorts the controls by position."""

    taper: Taper
    order: Array
    cells: Array
    placed: Array  # which of the unsorted controls have a position
    observed_at: Array

    @classmethod
    def of(cls, system: System, radius: float, vertical_radius: float | None) -> "_Window":
        taper, times = taper_for(system, radius, vertical_radius), range(len(system.times))
        cells = np.concatenate([root.cells(system.layout.cells) for root in map(system.error, times) if root])
        positions = taper.frame.of_cells(cells)
        order = np.lexsort(positions.T[::-1])
        observed_at = observation_positions(system, taper, None)
        return cls(taper, order, cells[order], ~np.isnan(positions[:, 0]), observed_at)

    def sites(self, columns: range) -> Sites:
        return Sites(self.taper.frame.of_cells(self.cells[as_slice(columns)]))


@dataclass(frozen=True)
class Geometry:
    window: Handle  # None, like `sites` empty, if there is no radius
    sites: list[Handle]  # of each tile of the sorted controls
    order: Array
    placed: Array

    @classmethod
    def of(cls, context: Context, radii: tuple[float, float | None] | None) -> "Geometry":
        engine, count = context.engine, int(context.system.noise_ranks().sum())
        if radii is None:
            return cls(None, [], np.arange(count), np.ones(count, bool))
        window = engine.submit(_Window.of, context.shared, *radii)
        order, placed = engine.fetch([engine.submit(operator.attrgetter("order", "placed"), window)])[0]
        sites = [
            engine.submit(_Window.sites, window, part, lane=lane) for lane, part in enumerate(engine.split(len(order)))
        ]
        return cls(window, sites, order, placed)

    def unsorted(self, tiles: list[Array]) -> Array:
        controls = np.empty((*tiles[0].shape[:-1], len(self.order)))
        controls[..., self.order] = np.concatenate(tiles, axis=-1)
        return controls


def _perturb(
    problem: Linearized, window: _Window | None, room: Room, stream: Stream, rows: range, sampled: bool
) -> tuple[Array, Responses, list[Samples]]:
    """A perturbation whose run fails becomes zeros, and so is left out."""
    system = problem.system
    perturbations = _projected(system, stream.normal(rows, int(system.noise_ranks().sum())))
    perturbations = perturbations * window.placed if window else perturbations
    path = np.zeros((len(system.times), len(rows), system.layout.size)) if sampled else None
    responses = respond(problem, perturbations, rows.start, room, path)
    lost = [member - rows.start for member in responses.lost()]
    perturbations[lost], samples = 0, []
    if path is not None:
        path[:, lost] = 0
        samples = samples_along(system, by_time(system, perturbations), path)
    return perturbations[:, window.order] if window else perturbations, responses, samples


def _site_sums(sites: Sites, tile: Array, controls: Array) -> tuple[Array, Array]:
    """For each site, U v (N,) and then the mean of U^2, summed over its controls."""
    return sites.sums(np.vstack([tile * controls, np.mean(tile**2, axis=0)]))


def _solve_locally(
    window: _Window,
    sites: Sites,
    tile: Array,
    responses: list[Array],
    sums: list[tuple[Array, Array]],
    innovations: Array,
    variance: float,
) -> Array:
    """A direction on this tile for each row of `innovations` (r, m).

    The first row is the innovation at v. It gives a Newton step in ensemble space, whose noise shrinks with the
    gradient. The others give local posterior means, which do better far from the minimum but stay noisy at it.
    """
    members, scale = len(tile), np.sqrt(variance / len(tile))
    nearby, owners = sites.gather(window.taper, *map(np.vstack, zip(*sums, strict=True)))
    directions = np.zeros((len(innovations), tile.shape[1]))
    for group, roots, sensitivity in local_problems(
        sites, window.taper, window.observed_at, scale * np.vstack(responses)
    ):
        if group.averaged:
            continue
        current, *others = innovations[:, group.observations] * roots
        gain, own = Gain.of(sensitivity), nearby[owners[group.columns[:, 0]]]
        pull = (sensitivity @ current[..., None])[..., 0] - scale * own[:, :-1]
        # The prior's curvature in ensemble space, U U' / N, is about the number of controls nearby over N.
        newton = gain.solve(pull, np.maximum(own[:, -1:] / members, 1))
        weights = np.stack([newton, *map(gain.mean, others)], axis=1)
        directions[:, group.columns] = scale * (weights @ tile[:, group.columns].transpose(1, 0, 2)).transpose(1, 0, 2)
    return directions


def _products(tile: Array, others: Array) -> Array:
    return np.hstack([tile @ tile.T, tile @ others.T])


def localized_step(
    context: Context,
    problem: Linearized,
    geometries: list[Geometry],
    members: int,
    stream: Stream,
    during: str,
    suggest: Callable[[list[Handle]], Array] | None = None,
) -> tuple[Step, float]:
    """The step, and how far the cost may lie above its minimum. There is one of the `geometries` for each radius.

    `suggest` gives further directions (q, controls), from the blocks of the perturbed runs' `Samples`.
    """
    engine, space, geometry = context.engine, share_linearized(context, problem), geometries[0]
    controls, innovation = np.concatenate(problem.about.controls), np.concatenate(problem.about.weighted)
    room = Room.about(context.system, problem.about, members // 2)
    context.count_runs(members + 1)
    runs = [
        engine.submit(_perturb, space, geometry.window, room, stream, rows, bool(suggest), lane=lane)
        for lane, rows in enumerate(engine.split(members))
    ]
    perturbed = [engine.derive(0, operator.getitem, run, 0) for run in runs]
    perturbations, blocks = Blocks(engine, members, len(controls), perturbed).tiles(), engine.items(runs, 1)
    # Controls with no position, such as parameters, are not perturbed. Each is a direction of its own.
    unplaced, placed = np.flatnonzero(~geometry.placed), controls * geometry.placed
    directions = np.vstack([placed / size_of(placed), unplaced[:, None] == np.arange(len(controls))])
    parts = [responses_to(context, space, directions, room, members)]
    further = [_projected(context.system, suggest(engine.items(runs, 2)))] if suggest else []
    if geometry.sites:
        # The damped prior's mean is the step -a v, so the innovation is taken from there.
        shifted = innovation + problem.variance * size_of(placed) * parts[0].observed[0]
        # The rest give the changes that would offset each unplaced control, so that it can move far in one step.
        innovations, observed = np.vstack([innovation, shifted, parts[0].observed[1:]]), engine.items(blocks, 0)
        further += [_local_directions(problem, own, perturbations, observed, innovations) for own in geometries]
    if further:
        added = np.vstack(further) / size_of(np.vstack(further))
        parts.append(responses_to(context, space, added, room, members + len(directions)))
        directions = np.vstack([directions, added])

    responses = Responses.joined([*engine.fetch(blocks), *parts])
    tolerate(context, responses.failures, members + len(directions), during)
    directions[[member - members for member in responses.lost() if member >= members]] = 0
    step, expected, gap = _best_in_span(geometry, perturbations, directions, responses, problem, room)
    return engine.fetch([engine.submit(follow, space, step, expected, size_of(step).item())])[0], gap


def _local_directions(
    problem: Linearized, geometry: Geometry, perturbations: Tiles, responses: list[Handle], innovations: Array
) -> Array:
    """A direction (r, controls) for each row of `innovations`, pieced together from the sites' own solutions."""
    engine, controls = perturbations.engine, np.concatenate(problem.about.controls)
    tiles = list(enumerate(zip(geometry.sites, perturbations.parts, perturbations.columns, strict=True)))
    sums = [
        engine.submit(_site_sums, sites, tile, controls[geometry.order[as_slice(columns)]], lane=lane)
        for lane, (sites, tile, columns) in tiles
    ]
    shared = responses, sums, innovations, problem.variance
    pieces = [
        engine.submit(_solve_locally, geometry.window, sites, tile, *shared, lane=lane)
        for lane, (sites, tile, _) in tiles
    ]
    return _projected(problem.system, geometry.unsorted(engine.fetch(pieces)))


def _best_in_span(
    geometry: Geometry, perturbations: Tiles, directions: Array, responses: Responses, problem: Linearized, room: Room
) -> tuple[Array, Array, float]:
    """The step s = U'w (controls,) that is best for the damped Gauss-Newton model, J s, and the `_gap`:

        min over w of |d - J U'w|^2 + |v + U'w|^2 + gamma^2 |U'w|^2

    The rows of U are the N `perturbations` and then the `directions` (q, controls), with these `responses`.
    """
    controls, misfits = np.concatenate(problem.about.controls), np.concatenate(problem.about.weighted)
    gram, along_controls = _inner_products(geometry, perturbations, directions, controls)
    basis, (observed, watched, failures) = _orthonormal_combinations(gram), responses
    of_basis = Responses(basis @ observed, basis @ watched, failures)
    weights = damped_minimum(basis @ along_controls, of_basis, misfits, problem.variance, room) @ basis
    step = _combined(geometry, perturbations, directions, weights)

    slopes, hessian = along_controls - observed @ misfits, gram + observed @ observed.T
    slopes = _along_the_bounds(slopes, watched, room, problem.system.error_scale)
    return step, weights @ observed, _gap(slopes, hessian, perturbations.members, int(geometry.placed.sum()))


def _along_the_bounds(slopes: Array, watched: Array, room: Room, scale: Array) -> Array:
    """The `slopes` without what the bounds that the point lies on hold back: those of the Lagrangian."""
    close = 1e-6 * scale[room.elements]
    pushes = np.hstack([watched[:, -room.lower < close], -watched[:, room.upper < close]])
    return slopes - pushes @ nnls(pushes, slopes)[0] if pushes.size else slopes


def _inner_products(
    geometry: Geometry, perturbations: Tiles, directions: Array, controls: Array
) -> tuple[Array, Array]:
    """U U' and U v. The perturbations stay on the workers."""
    engine, count = perturbations.engine, perturbations.members
    here = np.vstack([directions, controls])
    tasks = [
        engine.submit(_products, tile, here[:, geometry.order[as_slice(columns)]], lane=lane)
        for lane, (tile, columns) in enumerate(zip(perturbations.parts, perturbations.columns, strict=True))
    ]
    of_perturbations = np.sum(engine.fetch(tasks), axis=0)
    of_directions = np.hstack([of_perturbations[:, count:-1].T, directions @ here.T])
    products = np.vstack([of_perturbations, of_directions])
    return products[:, :-1], products[:, -1]


def _orthonormal_combinations(gram: Array) -> Array:
    """C (r, N + q), such that the rows of C U are orthonormal, from U U'."""
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > 1e-6 * values[-1]  # Nearer dependence would magnify the error of the differences.
    return (vectors[:, kept] / np.sqrt(values[kept])).T / lengths


def _combined(geometry: Geometry, perturbations: Tiles, directions: Array, weights: Array) -> Array:
    """U'w."""
    engine, count = perturbations.engine, perturbations.members
    sums = [engine.submit(np.matmul, weights[:count], tile, lane=lane) for lane, tile in enumerate(perturbations.parts)]
    return geometry.unsorted(engine.fetch(sums)) + weights[count:] @ directions


def _gap(slopes: Array, hessian: Array, random: int, unknowns: int) -> float:
    """How far the cost may lie above its minimum, g' H^-1 g / 2, from U g and U H U' for some directions U.

    The first are `random` normal ones. A step among those gains about g' (H + k)^-1 g / 2, with
    k = 1 / trace((U H U')^-1). As H is at least I, what they miss is at most k times that.
    """

    def gain(count: int) -> tuple[float, float]:
        lengths = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1.0))[:count]
        inverse = np.linalg.pinv(hessian[:count, :count] / np.outer(lengths, lengths), rtol=1e-10, hermitian=True)
        inverse /= np.outer(lengths, lengths)
        return float(slopes[:count] @ inverse @ slopes[:count]) / 2, float(np.trace(inverse))

    by_chance, trace = gain(random)
    return gain(len(slopes))[0] + (sampling_margin(random) * by_chance / trace if unknowns > random and trace else 0.0)

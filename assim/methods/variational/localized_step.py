"""The LM step for fewer members than unknowns.

1. Perturb the whitened errors by U, and get the observations' response J U by finite differences.
2. At each site, solve the damped problem in ensemble space with the tapered observations of the whole
   window, in two ways. Together the sites give two directions. With no radius there are none.
3. Minimize the damped Gauss-Newton model exactly over the span of U, these directions, v, and any direction that a
   regression on the same runs gives.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from assim.engine.base import Handle
from assim.engine.ensemble import Blocks, Tiles
from assim.engine.exchange import as_slice, piece
from assim.engine.pace import joined
from assim.linalg.gain import Gain
from assim.localization.tapers import Group, Sites, Taper, within_reach
from assim.methods.base import Context
from assim.methods.ensemble.local import observation_positions, taper_for
from assim.methods.failures import tolerate
from assim.methods.variational.point import Subproblem
from assim.methods.variational.regression import Samples, samples_along
from assim.methods.variational.responses import (
    Responses,
    Room,
    damped_minimum,
    follow,
    respond,
    responses_to,
    size_of,
    unit_steps,
)
from assim.methods.variational.smoother_pass import sampling_margin
from assim.methods.variational.trajectory import Linearized, Step
from assim.problem.system import System
from assim.problem.whole_runs import by_time
from assim.support.arrays import Array
from assim.support.random import Stream

_CACHE_VALUES = 2**17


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
        return Sites(self.taper.frame, self.cells[as_slice(columns)])


@dataclass(frozen=True)
class Geometry:
    window: Handle  # None, like `sites` empty, if there is no radius
    sites: list[Handle]  # of each tile of the sorted controls
    boxes: list[Array | None]  # around them
    unplaced: int  # how many controls have no position

    @classmethod
    def of(cls, context: Context, radii: tuple[float, float | None] | None) -> "Geometry":
        engine, count = context.engine, int(context.system.noise_ranks().sum())
        if radii is None:
            return cls(None, [], [], 0)
        window = context.task(_Window.of, *radii)
        sites = [engine.submit(_Window.sites, window, part, lane=lane) for lane, part in enumerate(engine.split(count))]
        taper = engine.attribute(window, "taper")
        boxes = engine.fetch([engine.submit(Sites.box, own, taper, lane=lane) for lane, own in enumerate(sites)])
        return cls(window, sites, boxes, count - int(engine.ask(np.count_nonzero, engine.attribute(window, "placed"))))


def _sorted(window: _Window | None, rows: Array) -> Array:
    return rows[..., window.order] if window else rows


def _unsorted(window: _Window | None, tiles: list[Array]) -> Array:
    rows = np.concatenate(tiles, axis=-1)
    if window is None:
        return rows
    controls = np.empty_like(rows)
    controls[..., window.order] = rows
    return controls


class _Runs(NamedTuple):
    perturbations: Array  # sorted
    responses: Responses
    samples: list[Samples]  # of each interval, if they are wanted


def _perturb(
    problem: Linearized, window: _Window | None, room: Room, stream: Stream, sampled: bool, rows: range
) -> _Runs:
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
    return _Runs(_sorted(window, perturbations), responses, samples)


def _joined(runs: list[_Runs]) -> _Runs:
    perturbations, responses, samples = zip(*runs, strict=True)
    return _Runs(joined(perturbations), joined(responses), [joined(own) for own in zip(*samples, strict=True)])


def _site_sums(sites: Sites, tile: Array, controls: Array) -> tuple[Array, Array]:
    """For each site, U v (N,) and then the mean of U^2, summed over its controls."""
    return sites.sums(np.vstack([tile * controls, np.mean(tile**2, axis=0)]))


class _Near(NamedTuple):
    """What local solutions are made from."""

    observed_at: Array  # the positions of m observations
    responses: Array  # (N, m)
    innovations: Array  # (r, m)
    sites_at: Array
    sums: Array  # `_site_sums`

    @classmethod
    def of(cls, window: _Window, responses: list[Array], innovations: Array, sums: list[Any]) -> "_Near":
        sites_at, totals = map(np.vstack, zip(*sums, strict=True))
        return cls(window.observed_at, np.vstack(responses), innovations, sites_at, totals)

    def to(self, taper: Taper, box: Array | None) -> "_Near":
        rows, sites = (within_reach(taper, box, taper.frame.embed(own)) for own in (self.observed_at, self.sites_at))
        seen = self.observed_at[rows], self.responses[:, rows], self.innovations[:, rows]
        return _Near(*seen, self.sites_at[sites], self.sums[sites])


def _local_problems(
    sites: Sites, taper: Taper, positions: Array, sensitivity: Array
) -> Iterator[tuple[Group, Array, Array]]:
    """Cache-sized groups of sites, with the weights' roots (d, p) and the tapered `sensitivity` (d, N, p)."""
    by_observation = np.ascontiguousarray(sensitivity.T)
    for large in sites.groups(taper, positions):
        width = max(large.weights.shape[1], large.columns.shape[1])
        for group in large.split(max(1, _CACHE_VALUES // (len(sensitivity) * width))):
            roots = np.sqrt(group.weights)
            yield group, roots, (by_observation[group.observations] * roots[..., None]).mT


def _solve_locally(taper: Taper, sites: Sites, tile: Array, near: _Near, variance: float) -> Array:
    """A direction on this tile for each row of `innovations` (r, m).

    The first row is the innovation at v. It gives a Newton step in ensemble space, whose noise shrinks with the
    gradient. The others give local posterior means, which do better far from the minimum but stay noisy at it.
    """
    members, scale, innovations = len(tile), np.sqrt(variance / len(tile)), near.innovations
    nearby, owners = sites.gather(taper, near.sites_at, near.sums)
    directions = np.zeros((len(innovations), tile.shape[1]))
    for group, roots, sensitivity in _local_problems(sites, taper, near.observed_at, scale * near.responses):
        current, *others = innovations[:, group.observations] * roots
        gain, own = Gain.of(sensitivity), nearby[owners[group.columns[:, 0]]]
        pull = (sensitivity @ current[..., None])[..., 0] - scale * own[:, :-1]
        # The prior's curvature in ensemble space, U U' / N, is about the number of controls nearby over N.
        newton = gain.solve(pull, np.maximum(own[:, -1:] / members, 1))
        weights = np.stack([newton, *map(gain.mean, others)], axis=1)
        directions[:, group.columns] = scale * (weights @ tile[:, group.columns].transpose(1, 0, 2)).transpose(1, 0, 2)
    return directions


def _products(tile: Array, others: Array) -> Array:
    across = tile @ others.T
    return np.block([[tile @ tile.T, across], [across.T, others @ others.T]])


def localized_step(
    problem: Subproblem,
    geometries: list[Geometry],
    members: int,
    stream: Stream,
    during: str,
    suggest: Callable[[list[Handle]], Handle] | None = None,
) -> tuple[Handle, float]:
    """The step, and how far the cost may lie above its minimum. There is one of the `geometries` for each radius.

    `suggest` gives a further direction (1, controls), from the blocks of the perturbed runs' `Samples`.
    """
    context, space, geometry = problem.context, problem.space, geometries[0]
    engine, room = context.engine, Room.of(context, problem.about, members // 2)
    context.count_runs(members + 1)
    arguments = space, geometry.window, room, stream, bool(suggest)
    directions, count = engine.submit(_own_directions, space, geometry.window), 1 + geometry.unplaced
    runs = context.pace.map(_perturb, members, *arguments, steps=problem.about.times - 1, join=_joined)
    parts = [responses_to(context, space, directions, count, room, members)]
    unknowns, blocks = int(context.system.noise_ranks().sum()), engine.items(runs, 1)
    perturbations = Blocks(engine, members, unknowns, [engine.item(run, 0) for run in runs]).tiles()
    further = [suggest(engine.items(runs, 2))] if suggest else []
    added = len(further)
    if geometry.sites:
        innovations = engine.submit(_innovations, space, geometry.window, parts[0].observed)
        observed = [engine.item(block, 0) for block in blocks]
        further += [_local_directions(problem, own, perturbations, observed, innovations) for own in geometries]
        added += len(geometries) * (count + 1)
    if further:
        steps = context.task(_as_perturbations, further)
        parts.append(responses_to(context, space, steps, added, room, members + count))
        directions, count = engine.submit(np.vstack, [directions, steps]), count + added

    responses = Responses.joined([*engine.fetch(blocks), *parts])
    tolerate(context, responses.failures, members + count, during)
    if lost := tuple(member - members for member in responses.lost() if member >= members):
        directions = engine.submit(_without, directions, lost)
    weights, gap = _best_in_span(geometry, perturbations, directions, responses, problem, room)
    sums = [engine.submit(np.matmul, weights[:members], tile, lane=n) for n, tile in enumerate(perturbations.parts)]
    expected = weights @ responses.observed
    return engine.submit(_followed, space, geometry.window, sums, weights[members:], directions, expected), gap


def _placed_controls(problem: Linearized, window: _Window | None) -> Array:
    controls = np.concatenate(problem.about.controls)
    return controls * window.placed if window else controls


def _own_directions(problem: Linearized, window: _Window | None) -> Array:
    """v, and each control with no position, such as a parameter. Those are not perturbed."""
    placed, unplaced = _placed_controls(problem, window), np.flatnonzero(~window.placed) if window else np.zeros(0, int)
    return np.vstack([placed / size_of(placed), unit_steps(problem.system, unplaced)])


def _innovations(problem: Linearized, window: _Window, observed: Array) -> Array:
    """The rows (r, m) that local solutions are sought for, from the response to the `_own_directions`."""
    innovation = np.concatenate(problem.about.weighted)
    # The damped prior's mean is the step -a v, so the innovation is taken from there.
    shifted = innovation + problem.variance * size_of(_placed_controls(problem, window)) * observed[0]
    # The rest give the changes that would offset each unplaced control, so that it can move far in one step.
    return np.vstack([innovation, shifted, observed[1:]])


def _as_perturbations(system: System, directions: list[Array]) -> Array:
    rows = _projected(system, np.vstack(directions))
    return rows / size_of(rows)


def _without(directions: Array, lost: tuple[int, ...]) -> Array:
    return directions * ~np.isin(np.arange(len(directions)), lost)[:, None]


def _with_controls(problem: Linearized, window: _Window | None, directions: Array | None) -> Array:
    """Any `directions`, and then v, sorted."""
    controls = np.concatenate(problem.about.controls)
    return _sorted(window, controls if directions is None else np.vstack([directions, controls]))


def _by_tile(tiles: Tiles, rows: Handle) -> list[tuple[int, Handle, Handle]]:
    """Each lane with its tile, and with the same columns of `rows`."""
    engine, pairs = tiles.engine, enumerate(zip(tiles.parts, tiles.columns, strict=True))
    values = tiles.size * len(tiles.parts)
    return [(lane, tile, engine.derive(values, piece, rows, (..., as_slice(own)))) for lane, (tile, own) in pairs]


def _local_directions(
    problem: Subproblem, geometry: Geometry, perturbations: Tiles, responses: list[Handle], innovations: Handle
) -> Handle:
    """A direction (r, controls) for each row of `innovations`, pieced together from the sites' own solutions."""
    engine, window, sites = perturbations.engine, geometry.window, geometry.sites
    tiles = _by_tile(perturbations, engine.submit(_with_controls, problem.space, window, None))
    sums = [engine.submit(_site_sums, sites[lane], tile, controls, lane=lane) for lane, tile, controls in tiles]
    whole, taper = engine.submit(_Near.of, window, responses, innovations, sums), engine.attribute(window, "taper")
    values = perturbations.members * perturbations.size
    near = [engine.derive(values, _Near.to, whole, taper, box) for box in geometry.boxes]
    pieces = [
        engine.submit(_solve_locally, taper, sites[lane], tile, near[lane], problem.variance, lane=lane)
        for lane, tile, _ in tiles
    ]
    return engine.submit(_unsorted, window, pieces)


def _best_in_span(
    geometry: Geometry, perturbations: Tiles, directions: Handle, responses: Responses, problem: Subproblem, room: Room
) -> tuple[Array, float]:
    """The weights w of the step s = U'w that is best for the damped Gauss-Newton model, and the `_gap`:

        min over w of |d - J U'w|^2 + |v + U'w|^2 + gamma^2 |U'w|^2

    The rows of U are the N `perturbations` and then the `directions` (q, controls), with these `responses`.
    """
    misfits = np.concatenate(problem.about.fetched("weighted"))
    gram, along_controls = _inner_products(problem, geometry, perturbations, directions)
    basis, (observed, watched, failures) = _orthonormal_combinations(gram), responses
    of_basis = Responses(basis @ observed, basis @ watched, failures)
    weights = damped_minimum(basis @ along_controls, of_basis, misfits, problem.variance, room) @ basis

    slopes, hessian = along_controls - observed @ misfits, gram + observed @ observed.T
    slopes = _along_the_bounds(slopes, watched, room)
    return weights, _gap(slopes, hessian, perturbations.members, perturbations.size - geometry.unplaced)


def _along_the_bounds(slopes: Array, watched: Array, room: Room) -> Array:
    """The `slopes` without what the bounds that the point lies on hold back: those of the Lagrangian."""
    close = 1e-6 * room.scale
    pushes = np.hstack([watched[:, -room.lower < close], -watched[:, room.upper < close]])
    return slopes - pushes @ nnls(pushes, slopes)[0] if pushes.size else slopes


def _inner_products(
    problem: Subproblem, geometry: Geometry, perturbations: Tiles, directions: Handle
) -> tuple[Array, Array]:
    """U U' and U v."""
    engine = perturbations.engine
    tiles = _by_tile(perturbations, engine.submit(_with_controls, problem.space, geometry.window, directions))
    products = np.sum(engine.fetch([engine.submit(_products, tile, own, lane=lane) for lane, tile, own in tiles]), 0)
    return products[:-1, :-1], products[:-1, -1]


def _orthonormal_combinations(gram: Array) -> Array:
    """C (r, N + q), such that the rows of C U are orthonormal, from U U'."""
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > 1e-6 * values[-1]  # Nearer dependence would magnify the error of the differences.
    return (vectors[:, kept] / np.sqrt(values[kept])).T / lengths


def _followed(
    problem: Linearized, window: _Window | None, sums: list[Array], weights: Array, directions: Array, expected: Array
) -> Step:
    """The step U'w, from each tile's sum over the perturbations, and the `weights` of the `directions`."""
    step = _unsorted(window, sums) + weights @ directions
    return follow(problem, step, expected, size_of(step).item())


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

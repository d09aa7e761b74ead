"""Local analyses: a small ensemble-space problem at each site, on the worker that holds its tile."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from assim.engine.base import Handle
from assim.engine.ensemble import Tiles
from assim.engine.exchange import as_slice
from assim.geometry.projected import Projected
from assim.linalg.gain import Gain
from assim.localization.places import Frame, vertical_measure
from assim.localization.tapers import Group, Sites, Taper, within_reach
from assim.methods.base import Context
from assim.methods.ensemble.cycle import Innovations, suits_iteration
from assim.observations.interpolation import column_named
from assim.problem.system import System
from assim.state.conventions import NAMES
from assim.support.arrays import Array, plain
from assim.support.random import Stream
from assim.support.settings import Settings

Radius = Annotated[float, Field(gt=0, allow_inf_nan=True)]
_CACHE_VALUES = 2**17
_REPEATS = 1.3  # If more lanes solve the average site's problem, moving the columns costs less.


class MaybeLocalized(Settings):
    radius: Radius | None = None
    vertical_radius: Radius | None = None

    @model_validator(mode="after")
    def _vertical_needs_horizontal(self) -> Self:
        if self.radius is None and self.vertical_radius is not None:
            raise ValueError("vertical_radius needs a radius, which may be inf.")
        return self

    def radii(self) -> tuple[float, float | None] | None:
        return None if self.radius is None else (self.radius, self.vertical_radius)


def taper_for(system: System, radius: float, vertical_radius: float | None) -> Taper:
    on_sphere = all(column_named(system.places, *names) for names in NAMES.values())

    def in_km(grid: Projected) -> bool:
        return grid.rotated or on_sphere or grid.units_in_km(radius) != 1

    measure = vertical_radius and vertical_measure(system.layout, system.measure, vertical_radius)
    frame = Frame(system.layout, vertical_radius is not None, measure or None, in_km)
    frame.require_known(system.places)
    return Taper(frame, radius, vertical_radius)


def observation_positions(system: System, taper: Taper, k: int | None) -> Array:
    """Of the rows of time k, or of all times in turn."""
    if k is None:
        return np.vstack([observation_positions(system, taper, time) for time in range(len(system.times))])
    batch = system.batches[k]
    if batch is None:
        return taper.frame.of_cells(np.zeros(0, int))
    return taper.frame.of_rows(system.places.iloc[batch.rows], batch.operator)


def _cache_sized(sites: Sites, taper: Taper, positions: Array, members: int) -> Iterator[Group]:
    for large in sites.groups(taper, positions):
        width = max(large.weights.shape[1], large.columns.shape[1])
        yield from large.split(max(1, _CACHE_VALUES // (members * width)))


def _tapered(group: Group, by_observation: Array) -> tuple[Array, Array]:
    roots = np.sqrt(group.weights)
    return roots, (by_observation[group.observations] * roots[..., None]).mT


def local_problems(
    sites: Sites, taper: Taper, positions: Array, sensitivity: Array
) -> Iterator[tuple[Group, Array, Array]]:
    """Cache-sized groups of sites, with the weights' roots (d, p) and the tapered `sensitivity` (d, N, p)."""
    by_observation = np.ascontiguousarray(sensitivity.T)
    for group in _cache_sized(sites, taper, positions, len(sensitivity)):
        yield group, *_tapered(group, by_observation)


@dataclass(frozen=True)
class _Tile:
    taper: Taper
    sites: Sites

    @classmethod
    def of(cls, system: System, taper: Taper, columns: range, order: Array | None) -> "_Tile":
        own = np.arange(columns.start, columns.stop) if order is None else order[as_slice(columns)]
        return cls(taper, Sites(taper.frame.of_cells(system.layout.cells[own % system.layout.size])))

    def box(self) -> Array | None:
        return self.sites.box(self.taper)


def _order(system: System, taper: Taper, tiles: list[range], copies: int) -> Array | None:
    """The columns, such that the levels and fields of a site are together. None if the `tiles` nearly do that."""
    lanes = np.repeat(np.arange(len(tiles), dtype=np.int32), [len(tile) for tile in tiles])
    sites = Sites(taper.frame.of_cells(np.tile(system.layout.cells, copies)))
    return sites.order if sites.repeats(lanes) > _REPEATS else None


def _reordered(order: Array, members: Array) -> Array:
    return members.take(order, axis=1)


def _restored(order: Array, members: Array) -> Array:
    restored = np.empty_like(members)
    restored[:, order] = members
    return restored


class _Seen(NamedTuple):
    """The m observations of an analysis."""

    positions: Array
    innovations: Array  # (N, m)
    noise: Array | None  # (m, N)

    @classmethod
    def of(
        cls,
        system: System,
        taper: Taper,
        blocks: list[Array],
        scales: Array | None,
        k: int | None,
        perturb: Stream | None,
    ) -> "_Seen":
        innovations = Innovations(plain(np.concatenate(blocks, dtype=float)), []).scaled(scales)
        noise = None if perturb is None else innovations.perturbations(perturb).T
        return cls(observation_positions(system, taper, k), innovations.by_member, noise)

    def near(self, taper: Taper, box: Array | None) -> "_Seen":
        rows = within_reach(taper, box, self.positions)
        noise = None if self.noise is None else self.noise[rows]
        return _Seen(self.positions[rows], self.innovations.take(rows, axis=1), noise)


@dataclass(frozen=True)
class Localizer:
    """The geometry of each tile, worked out once on its worker."""

    taper: Handle
    tiles: list[Handle]
    boxes: list[Array | None]  # around each tile's sites, if there are several tiles
    order: Handle | None  # in which the columns are cut into tiles, unless it is their own

    @classmethod
    def of(cls, context: Context, radius: float, vertical_radius: float | None, copies: int = 1) -> "Localizer":
        """For ensembles whose rows hold this many `copies` of the state's grid in turn."""
        engine, taper, order = context.engine, context.task(taper_for, radius, vertical_radius), None
        columns = engine.split(copies * context.system.layout.size)
        if len(columns) > 1:
            order = context.task(_order, taper, columns, copies)
            order = None if engine.ask(operator.is_, order, None) else order
        tiles = [context.task(_Tile.of, taper, own, order, lane=lane) for lane, own in enumerate(columns)]
        several = tiles if len(tiles) > 1 else []
        boxes = engine.fetch([engine.submit(_Tile.box, tile, lane=lane) for lane, tile in enumerate(several)])
        return cls(taper, tiles, boxes, order)

    def update(
        self,
        context: Context,
        ensembles: list[Tiles],
        innovations: Innovations,
        k: int | None,
        perturb: Stream | None = None,
    ) -> list[Tiles]:
        """Each of the `ensembles` after the rows of time k, or of all times. A stream perturbs them."""
        engine, first = context.engine, ensembles[0]
        if self.order is not None:  # Columns change places inside the blocks, so that no other exchange is needed.
            ensembles = [tiles.blocks().mapped(_reordered, self.order).tiles() for tiles in ensembles]
        seen = context.task(_Seen.of, self.taper, innovations.blocks, innovations.scales, k, perturb)
        values = innovations.by_member.size * len(self.boxes)
        near = [engine.derive(values, _Seen.near, seen, self.taper, box) for box in self.boxes] or [seen]
        tasks = [
            engine.submit(_update, tile, [tiles.parts[lane] for tiles in ensembles], near[lane], lane=lane)
            for lane, tile in enumerate(self.tiles)
        ]
        updated = [
            Tiles(engine, first.members, first.size, [engine.item(task, index) for task in tasks])
            for index in range(len(ensembles))
        ]
        return (
            updated if self.order is None else [own.blocks().mapped(_restored, self.order).tiles() for own in updated]
        )


def _update(tile: _Tile, ensembles: list[Array], seen: _Seen) -> list[Array]:
    positions, innovations, noise = seen.positions, Innovations(plain(seen.innovations), []), seen.noise
    updated = [members.copy() for members in ensembles]
    for group in _cache_sized(tile.sites, tile.taper, positions, len(innovations.by_member)):
        recombine = _recombination(group, innovations, noise)
        for before, after in zip(ensembles, updated, strict=True):
            members = before[:, group.columns].transpose(1, 0, 2)
            increments = recombine(members - members.mean(axis=1, keepdims=True))
            members += increments.mean(axis=0) if group.averaged else increments
            after[:, group.columns] = members.transpose(1, 0, 2)
    return updated


def _recombination(group: Group, innovations: Innovations, noise: Array | None) -> Callable[[Array], Array]:
    """From the sites' anomalies (d, N, c) to their increments."""
    from assim.linalg.square_root import local_weights

    by_observation, members = innovations.sensitivity.T, len(innovations.by_member)
    if noise is None and suits_iteration(members, group.weights.shape[1]):
        weights = np.empty((len(group.weights), members, members))
        if local_weights(by_observation, innovations.mean, plain(group.observations), plain(group.weights), weights):
            return lambda anomalies: weights @ anomalies - anomalies
    roots, sensitivity = _tapered(group, by_observation)
    gain, mean = Gain.of(sensitivity), innovations.mean[group.observations] * roots
    left = gain.transform(mean, sensitivity, None if noise is None else noise[group.observations].mT)
    return lambda anomalies: left @ (gain.basis.mT @ anomalies)

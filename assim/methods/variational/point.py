"""What the driver knows of an iterate, and of the problem linearized about it. Their arrays stay on the workers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from assim.engine.base import Engine, Handle
from assim.engine.held import Held
from assim.methods.base import Context
from assim.methods.variational.trajectory import Linearized, Trajectory
from assim.problem.system import Failure


@dataclass(frozen=True)
class Point:
    whole: Held  # a `Trajectory`
    cost: float
    inlier_cost: float
    times: int

    @classmethod
    def of(cls, engine: Engine, trajectory: Handle) -> "Point":
        return cls(Held(engine, trajectory), *engine.ask(_outline, trajectory))

    @classmethod
    def among(cls, engine: Engine, trials: list[Handle]) -> list["Point | Failure | None"]:
        """From what `try_build` gave."""
        outlines = engine.fetch([engine.submit(_outline, trial, lane=lane) for lane, trial in enumerate(trials)])
        pairs = zip(trials, outlines, strict=True)
        return [cls(Held(engine, trial), *own) if isinstance(own, list) else own for trial, own in pairs]

    @classmethod
    def revived(cls, engine: Engine, point: "Point | Trajectory") -> "Point":
        """Checkpoints of the formats 1 and 2 give the trajectory itself."""
        return point if isinstance(point, Point) else cls.of(engine, Held.of(engine, point).handle)

    @property
    def handle(self) -> Handle:
        return self.whole.handle

    def part(self, name: str) -> Handle:
        """An attribute of the trajectory."""
        return self.whole.engine.attribute(self.handle, name)

    def state(self, k: int) -> Handle:
        return self.whole.engine.item(self.part("states"), k)

    def fetched(self, name: str) -> Any:
        """An attribute that is no larger than the observations."""
        return self.whole.engine.get(self.part(name))


def _outline(trial: Trajectory | Failure | None) -> Any:
    return [trial.cost, trial.inlier_cost, len(trial.states)] if isinstance(trial, Trajectory) else trial


@dataclass(frozen=True)
class Subproblem:
    """`Linearized` describes it."""

    context: Context
    about: Point
    gamma: float
    tau: float = 1.0
    scale: float = 1.0
    reach: Handle = None
    base: Handle = None

    @cached_property
    def space(self) -> Handle:
        """The `Linearized` problem."""
        settings = self.gamma, self.tau, self.scale, self.reach, self.base
        return self.context.engine.derive(0, Linearized, self.context.shared, self.about.handle, *settings)

    @property
    def variance(self) -> float:
        return 1 / (1 + self.gamma**2)

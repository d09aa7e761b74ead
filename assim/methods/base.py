"""What a method is given, and what it gives back."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from assim.engine.base import Engine, Handle
from assim.engine.exchange import as_slice
from assim.engine.held import Held
from assim.engine.pace import Pace
from assim.errors import InputError
from assim.problem.assembly import Assembled
from assim.problem.system import Failure, System
from assim.state.member import Memory
from assim.state.member_files import MemberFiles
from assim.support.arrays import Array
from assim.support.random import Stream
from assim.support.settings import Settings

# The metadata of a state's field that checkpoints leave out.
NOT_STORED = {"stored": False}

Group = Literal["forecast", "analysis"]
# How many final members there are, and their blocks. Those that are `Pieces` need not pass through the driver.
Members = tuple[int, Iterable[Array]]


class Record(Protocol):
    """Where a method leaves its estimates, in any order of times."""

    def estimate(self, group: Group, k: int, mean: Array, spread: Array | None) -> None:
        """The mean and the standard deviation (n,) at time k."""

    def trajectory(self, means: Array, spreads: Array | None) -> None:
        """The analysis (K, n) of all times at once."""

    def held(self, estimates: Handle, times: range, groups: Mapping[Group, int]) -> None:
        """From the workers. For each of the `groups`, that item of `estimates` is the means and the spreads."""

    def innovations(self, k: int, chi_squared: float, sensitivity: Array | None) -> None:
        """d' (H P H' + R)^-1 d at time k, and the whitened factor (r, m) of H P H' if there is one."""

    def column(self, name: str, k: int, values: Array) -> None:
        """A value for each of the observations of time k, and of as many later ones as there are values for."""

    def score(self, name: str, k: int, value: float) -> None:
        """One value of a time series."""

    def add_to_score(self, name: str, k: int, value: float) -> None:
        """For a time series of counts."""

    def members(self, k: int, members: Members) -> None:
        """The analysis ensemble of time k, if the run keeps them."""

    def failed(self, failures: Sequence[Failure], during: str) -> None:
        """Runs of the model that failed, and that the method went on without."""

    def warn(self, topic: str, text: str) -> None:
        """A reason to distrust the result. The first on each `topic` is kept."""


@dataclass
class Tally:
    """How many steps of the model, each from one time to the next, a run has asked for."""

    steps: int = 0


@dataclass(frozen=True)
class Context:
    """A run's fixed surroundings."""

    system: System
    shared: Handle  # the system, where the workers can reach it
    members: Array | MemberFiles | None  # the user's background ensemble
    engine: Engine
    stream: Stream
    record: Record
    pace: Pace
    spare_members: bool = False  # whether `members` may be overwritten
    keep_members: bool = False
    shared_method: Handle = None  # a user's method, where the workers can reach it
    first_release: bool = False  # whether the run began with a checkpoint of format 1, whose rules it keeps
    tally: Tally = field(default_factory=Tally)
    ahead: list[Any] = field(default_factory=list)  # work that was begun for the next step, in case that needs it

    @cached_property
    def rank_stream(self) -> Stream:
        return self.stream.at("ranks")

    @cached_property
    def last_observed(self) -> int:
        """The last time that has rows."""
        return int(self.system.observed_times().max(initial=0))

    def count_runs(self, count: int) -> None:
        """Through all of the system's times."""
        self.tally.steps += count * (len(self.system.times) - 1)

    def task(self, function: Callable[..., Any], *args: Any, lane: int | range | None = 0) -> Handle:
        """Start `function(system, *args)` on a worker, and leave its result there."""
        return self.engine.submit(function, self.shared, *args, lane=lane)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(system, *args)` on a worker, since only workers need be able to run the model."""
        return self.engine.ask(function, self.shared, *args)

    def map_rows(self, function: Callable[..., Array], rows: Array, *args: Any) -> Array:
        """`function(system, rows, *args)`, with the rows shared out among the workers."""
        self.tally.steps += steps_of(self.system, function, len(rows))
        return self._here(apply_to_rows, rows, function, list(args))

    def advance(self, members: Array, k: int) -> Array:
        """The model's step to time k, on the workers. A failure names the member (N, n)."""
        if np.ndim(members) != 2 or not 0 < k < len(self.system.times):
            raise InputError(
                f"advance takes rows (N, n) to a time from 1 on, not the shape {np.shape(members)} to {k}."
            )
        return self._here(_advance, members, k)

    def _here(self, function: Callable[..., Array], rows: Array, *args: Any) -> Array:
        blocks = [rows[as_slice(part)] for part in self.engine.split(len(rows))]
        results = self.engine.fetch(self.pace.map(function, len(rows), self.shared, *args, blocks=[blocks]))
        return results[0] if len(results) == 1 else np.concatenate(results)


def steps_of(system: System, function: Callable[..., Array], rows: int) -> int:
    """How many steps of the model `map_rows` takes."""
    central = 0 if system.model.has_tangent else 2
    return rows * (1 if function is System.advance else central * (function is System.tangent))


def apply_to_rows(system: System, function: Callable[..., Array], args: list[Any], rows: range, block: Array) -> Array:
    return function(system, block, *args)


def _advance(system: System, k: int, rows: range, block: Array) -> Array:
    return system.advance(block, k, rows.start)


@dataclass(frozen=True)
class Progress:
    """`done` steps of at most `total`. The `note` is shown beside the progress bar."""

    done: int
    total: int
    finished: bool
    note: str = ""

    @classmethod
    def of_cycles(cls, done: int, system: System) -> "Progress":
        return cls(done, len(system.times), done == len(system.times))


@dataclass(frozen=True)
class Outcome:
    """How a run ended."""

    status: str = "completed"
    attrs: dict[str, Any] = field(default_factory=dict)
    warning: str = ""
    iterations: list[dict[str, Any]] = field(default_factory=list)  # a row of numbers for each
    ensemble: Members | None = None  # a user's may be the array (N, n) itself
    factor: Array | Held | None = None  # of the last covariance, where there is no ensemble
    narrowing: Held | None = None  # (n,), the factor by which a window's observations narrowed its last spread
    note: str = ""
    memories: Sequence[Memory] = ()  # of the `ensemble`'s members, if the model remembers

    def __post_init__(self) -> None:
        if isinstance(self.ensemble, np.ndarray):
            object.__setattr__(self, "ensemble", (len(self.ensemble), [self.ensemble]))
        if not isinstance(self.iterations, list | tuple) or not all(isinstance(row, dict) for row in self.iterations):
            raise InputError('iterations must be a list with a dict for each, as in [{"cost": 3.0}, {"cost": 1.0}].')


class Method(Settings):
    """A method: frozen settings, which are its annotated fields, and steps on explicit state.

    A run calls `start`, then `step` until `progress` says finished, then `finish`. It may checkpoint the state after
    any step, so all that changes must be in it. The other members have defaults that suit most methods.
    """

    name: ClassVar[str]  # in results and messages. By default the class's own, in lower case.
    keeps_bounds: ClassVar[bool] = False  # A problem with bounds is refused otherwise. So for constraints.
    keeps_constraints: ClassVar[bool] = False
    moves_restarts: ClassVar[bool] = False  # and for a model with a restart or carried fields
    has_members: ClassVar[bool] = False  # whether it records them when `context.keep_members` asks

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        named = any("name" in vars(kind) and kind.__module__.startswith("assim.") for kind in cls.__mro__)
        if not cls.__module__.startswith("assim.") and "name" not in vars(cls) and not named:
            cls.name = cls.__name__.lower()
        for setting in vars(cls).get("__annotations__", {}):
            if any(inspect.isfunction(vars(kind).get(setting)) for kind in cls.__mro__[1:]):
                raise InputError(f"{cls.__name__} can't have a setting '{setting}', which is the name of a method.")

    @abstractmethod
    def start(self, context: Context) -> Any:
        """The first state."""

    @abstractmethod
    def step(self, context: Context, state: Any) -> Any:
        """The next state. Estimates go to `context.record`."""

    @abstractmethod
    def progress(self, context: Context, state: Any) -> Progress: ...

    def finish(self, context: Context, state: Any) -> Outcome:
        """Record what is left, and say how the run ended."""
        return Outcome()

    def prepare(self, problem: Assembled) -> System:
        """What becomes `context.system`. Raises InputError if the method does not suit the problem."""
        return problem.with_covariance()

    def revive(self, context: Context, state: Any) -> Any:
        """A state from a checkpoint, with the fields that are `NOT_STORED` made again."""
        return state

    def draws(self, system: System) -> bool:
        """Whether random draws enter the estimate, so that each call of a chain needs its own stream."""
        return bool(self.own_classes())

    def keeps_totals(self) -> bool:
        """Whether it can conserve fields' totals."""
        return False

    def radii(self) -> tuple[float, float | None] | None:
        """The horizontal and the vertical radius, if the method is localized."""
        return None

    def memory(self, problem: Assembled) -> int:
        """About how many bytes the run needs, over all processes, besides its result."""
        return 0

    def ensemble_bytes(self, problem: Assembled) -> int:
        """The size of one ensemble on the workers."""
        return 0

    def useful_lanes(self, problem: Assembled) -> int | None:
        """How many tasks at once are of use, if more would only cost the scheduler time."""
        return None

    @classmethod
    def own_classes(cls) -> list[type]:
        """Those among its class and that one's bases that a user wrote."""
        return [kind for kind in cls.__mro__ if issubclass(kind, Method) and not kind.__module__.startswith("assim.")]

"""One member's run of a program: prepare a folder, run in it, and read what it left."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.coupling.external.hooks import Hook
from assim.coupling.external.netcdf import INPUT, OUTPUT, read_output, write_input
from assim.coupling.external.process import keep_among_latest, last_words, run_program
from assim.coupling.external.restarts import RestartFiles
from assim.coupling.external.templates import Template
from assim.coupling.model import NoSuchParameter, Propagator, Roles, Traits
from assim.coupling.user_function import RowFailure, one_members
from assim.errors import InputError, ProgramError
from assim.state.layout import Layout
from assim.state.member import Member, carried_values
from assim.state.times import Interval, Times
from assim.support.arrays import Array
from assim.support.cores import stated_cores


@dataclass(frozen=True)
class _Run:
    """What all attempts at one member's step start from."""

    state: Array
    parameters: Mapping[str, Array]  # (1, *shape) each
    interval: Interval
    member: Member

    def parameter(self, name: str) -> float | Array:
        return one_members(self.parameters[name], 0)


@dataclass(frozen=True, kw_only=True)
class Program(Propagator):
    command: list[Template]
    timeout: float
    retries: int
    keep_failed: int
    parent: Path | None
    linked: list[Path]
    sources: list[Path]  # the program and its templates
    templates: dict[str, Template]
    restarts: RestartFiles
    write: Hook | None
    read: Hook | None
    layout: Layout
    times: Times
    roles: Roles

    @cached_property
    def _placeholders(self) -> set[str]:
        return {name for template in (*self.command, *self.templates.values()) for name in template.names}

    @cached_property
    def _arguments(self) -> set[str]:
        return {name for hook in (self.write, self.read) if hook for name in hook.names}

    @property
    def _reads_netcdf(self) -> bool:
        return "input" in self._placeholders or not (self.write or (self.templates and self.read))

    @cached_property
    def traits(self) -> Traits:
        parameters, carried = self.roles.parameters.fields, self.roles.carried.data_vars
        seeded = "seed" in self._placeholders - {*parameters, *carried, *self.layout.fields}
        draws = seeded or "rng" in self._arguments - {*parameters}
        return Traits(vectorized=False, individual=True, remembers=bool(self.restarts.names or carried), draws=draws)

    def files(self) -> list[Path]:
        return [*self.linked, *self.sources, *self.restarts.first_files()]

    def check(self) -> None:
        """That each placeholder can be filled, and that all that is estimated has a way to the program."""
        fields = self.layout.fields | self.roles.parameters.fields
        samples = {"seed": 1, "member": 0, "cores": 1, **self._times(self.times.values[0], 1.0, 0), **_paths(Path())}
        samples |= {name: np.broadcast_to(1.0, field.shape) for name, field in fields.items()}
        samples |= {str(name): field.values for name, field in self.roles.carried.data_vars.items()}
        for template in (*self.command, *self.templates.values()):
            template.check(samples)
        if self._reads_netcdf or "state" in self._arguments:
            return
        for name in self.roles.parameters.fields:
            if name not in self._placeholders | self._arguments:
                raise NoSuchParameter(
                    f"The parameter '{name}' never reaches the model's program. Put {{{name}}} in a template or the "
                    f"command, give write an argument '{name}', or name {{input}} in the command to get input.nc.",
                    name,
                )
        if self.layout.fields and not self._placeholders & self.layout.fields.keys():
            raise InputError(
                f"The state never reaches the model's program. Put {{{next(iter(self.layout.fields))}}} in a template, "
                "give write an argument 'state', or name {input} in the command to get input.nc."
            )

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        assert interval.member
        (state,) = states
        try:
            return self._with_retries(_Run(state, parameters, interval, interval.member))[None].astype(states.dtype)
        except (ProgramError, OSError) as error:
            raise RowFailure(0) from error

    def _with_retries(self, run: _Run) -> Array:
        if self.parent:
            self.parent.mkdir(parents=True, exist_ok=True)
        who, attempt = "single" if run.member.number is None else f"member{run.member.number}", 0
        while True:
            attempt += 1
            prefix = f"cycle{run.interval.index}-{who}-attempt{attempt}-"
            folder, failed = Path(tempfile.mkdtemp(prefix=prefix, dir=self.parent)), False
            try:
                return self._attempt(folder, run)
            except ProgramError as error:
                failed = True
                if attempt > self.retries:
                    where = f" See {folder}." if self.keep_failed else ""
                    message = f"{error}, in attempt {attempt}.{where}{last_words(folder)}"
                    raise ProgramError(message) from error.__cause__
            finally:
                if failed:
                    keep_among_latest(folder, self.keep_failed)
                else:
                    shutil.rmtree(folder, ignore_errors=True)

    def _attempt(self, folder: Path, run: _Run) -> Array:
        """The member changes only if all of it succeeds."""
        values = self._values(folder, run)
        self._prepare(folder, run, values)
        run_program([word.filled(values) for word in self.command], folder, self.timeout)
        restart = self.restarts.collect(folder)
        moved, carried = self._results(folder, run)
        run.member.restart.update(restart)
        run.member.carried.update(carried)
        return moved

    def _prepare(self, folder: Path, run: _Run, values: Mapping[str, Any]) -> None:
        for path in self.linked:
            (folder / path.name).symlink_to(path)
        self.restarts.place(folder, run.member)
        for name, template in self.templates.items():
            template.write(folder / name, values)
        if self._reads_netcdf:
            write_input(folder, self._dataset(run))
        if self.write:
            self.write(folder, self._offers(run))
        self.restarts.age(folder)

    def _results(self, folder: Path, run: _Run) -> tuple[Array, dict[str, Array]]:
        """The state and the outputs as a vector, and the carried fields that changed."""
        roles, what = self.roles, f"the result of its {self.read.name}" if self.read else OUTPUT
        if self.read and (given := self.read(folder, self._offers(run))) is None:
            raise InputError(f"The model's {self.read.name} returned None. It must return what it has read.")
        try:
            if not self.read:
                given = read_output(folder, self.layout, roles)
            if roles.calibration:
                return roles.read_outputs(given, what), {}
            if roles.outputs.fields and not isinstance(given, Mapping):
                raise InputError(
                    f"{what} must be a Dataset or a dict with {[*self.layout.fields, *roles.outputs.fields]}"
                )
            parts = [part.flatten(given, what) for part in (self.layout, roles.outputs) if part.fields]
            names = [str(name) for name in roles.carried.data_vars if isinstance(given, Mapping) and name in given]
            return np.concatenate(parts), {
                name: carried_values(given[name], roles.carried[name], what) for name in names
            }
        except InputError as error:  # A run that broke off may leave anything.
            raise ProgramError(str(error).rstrip(".")) from None

    def _times(self, start: Any, length: float, index: int) -> dict[str, Any]:
        return {} if self.roles.calibration else {"time": start, "dt": length, "end": self.times.values[index]}

    def _values(self, folder: Path, run: _Run) -> dict[str, Any]:
        """For the placeholders. A field or a parameter may be named seed, cores or end."""
        member, interval = run.member, run.interval
        values: dict[str, Any] = {"member": -1 if member.number is None else member.number}
        values |= self._times(interval.start, interval.length, interval.index)
        if "cores" in self._placeholders:
            values["cores"] = stated_cores() or 1
        if "seed" in self._placeholders:
            values["seed"] = int(member.stream.generator().integers(1, 2**31 - 1))
        own = {name: field.unpack(run.state) for name, field in self.layout.fields.items()} | member.carried
        values |= {name: field for name, field in own.items() if name != "dt"}
        return values | {name: run.parameter(name) for name in run.parameters} | _paths(folder)

    def _offers(self, run: _Run) -> dict[str, Callable[[], Any]]:
        """For `write` and `read`. Each call gets new copies, and draws what it drew in the attempt before."""
        return {
            "state": lambda: self._dataset(run).copy(deep=True),
            "t": lambda: run.interval.start,
            "dt": lambda: run.interval.length,
            "member": lambda: run.member.number or 0,
            "rng": run.member.stream.generator,
        } | {name: partial(run.parameter, name) for name in run.parameters}

    def _dataset(self, run: _Run) -> xr.Dataset:
        fields, roles = self.layout.to_dataset(run.state), self.roles
        for name, own in roles.carried.data_vars.items():
            fields[name] = own.copy(data=run.member.carried[str(name)]).drop_vars(["time", "member"], errors="ignore")
        if run.parameters:
            parameters = roles.parameters.label({name: run.parameter(name) for name in run.parameters}, ())
            fields = fields.assign(parameters.data_vars)
        if roles.calibration:
            return fields
        return fields.assign_coords(time=run.interval.start).assign_attrs(dt=run.interval.length)


def _paths(folder: Path) -> dict[str, str]:
    return {"input": str(folder / INPUT), "output": str(folder / OUTPUT), "python": sys.executable}

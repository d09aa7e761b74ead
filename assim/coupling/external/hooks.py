"""A user's own `write` and `read`."""

import inspect
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from assim.errors import InputError, ProgramError

_ONLY_IF_NEEDED = ("member", "rng")  # As for a model function, a default keeps these away.


class Hook:
    """A function of the run's folder, which also gets those of the `offered` arguments that it names."""

    def __init__(
        self, function: Callable[..., Any], role: str, offered: Collection[str], parameters: Collection[str]
    ) -> None:
        self._function = function
        self.name = f"{role} function '{getattr(getattr(function, 'func', function), '__name__', role)}'"
        self.names: set[str] = set()
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except ValueError:  # Compiled functions may have no signature.
            return
        choices = [*offered, *parameters]
        if not arguments or arguments[0].name in choices:
            raise InputError(f"The model's {self.name} must take the run's folder as its first argument.")
        for own in arguments[1:]:
            needed = own.default is own.empty
            if own.kind == own.VAR_KEYWORD:
                self.names.update(parameters)
            elif own.name in parameters or (own.name in offered and (needed or own.name not in _ONLY_IF_NEEDED)):
                self.names.add(own.name)
            elif needed and own.kind != own.VAR_POSITIONAL:
                raise InputError(
                    f"The model's {self.name} needs an argument '{own.name}'. After the folder it can be given only "
                    f"{', '.join(choices)}; fix others with a default or functools.partial."
                )

    def __call__(self, folder: Path, offers: Mapping[str, Callable[[], Any]]) -> Any:
        arguments = {name: offers[name]() for name in self.names}
        try:
            return self._function(folder, **arguments)
        except (Exception, SystemExit) as error:
            raise ProgramError(f"its {self.name} raised {type(error).__name__}: {str(error).rstrip('.')}") from error

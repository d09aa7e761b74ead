"""The small JSON files in a run's folder."""

import json
import os
from pathlib import Path
from typing import ClassVar, Self

from pydantic import BaseModel

from assim.errors import InputError
from assim.support.output import replace_text
from assim.support.text import read_json


class Record(BaseModel):
    """Its file says what `kind` it is, and in which format."""

    kind: ClassVar[str]
    format: ClassVar[int] = 1

    @classmethod
    def read(cls, path: Path) -> Self | None:
        try:
            content = read_json(path)
            version = int(content[f"assim_{cls.kind}_format"])
            if version <= cls.format:
                return cls.model_validate(content)
        except (OSError, ValueError, KeyError, TypeError):
            if not os.path.exists(path):  # noqa: PTH110 (It does not raise on a name that is too long.)
                return None
            raise InputError(f"{path} is damaged. Remove it, and submit again.") from None
        raise InputError(f"{path} has format {version}, but this release reads up to {cls.format}. Upgrade assim.")

    def write(self, path: Path) -> None:
        replace_text(path, json.dumps({f"assim_{self.kind}_format": self.format, **dict(self)}))

"""The kinds of value that the sections of `venue.toml` are made of."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StrictInt,
    ValidationInfo,
)

from twinbook.engine.model.catalog import check_text
from twinbook.engine.model.times import DAY_MS
from twinbook.replication.transport.address import Address


def _relative_to_settings(path: Path, info: ValidationInfo) -> Path:
    try:
        return Path(info.context or ".") / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{path} is in a home folder that is unknown; give a full path") from None


def _program_relative_to_settings(command: list[str], info: ValidationInfo) -> list[str]:
    """Resolve a command's program. A bare name is left to be found on the PATH."""
    program, *arguments = command
    return [
        str(_relative_to_settings(Path(program), info)) if "/" in program else program,
        *arguments,
    ]


def _partition_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,15}", text):
        raise ValueError(f"must be up to 16 letters, digits, - and _, such as p1, not {text!r}")
    return text


def require_distinct(what: str, values: list[Any]) -> None:
    """Raise ValueError if a value is there twice."""
    for value, count in Counter(values).items():
        if count > 1:
            raise ValueError(f"{what}: {value} appears {count} times")


PartitionName = Annotated[str, AfterValidator(_partition_name)]
Name = Annotated[str, AfterValidator(lambda text: check_text(text, "it"))]
Endpoint = Annotated[Address, PlainValidator(lambda value: Address.parse(str(value)))]
FilePath = Annotated[Path, AfterValidator(_relative_to_settings)]
CommandLine = Annotated[
    list[str], Field(min_length=1), AfterValidator(_program_relative_to_settings)
]
Milliseconds = Annotated[StrictInt, Field(gt=0, le=DAY_MS)]
Rate = Annotated[StrictInt, Field(ge=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)

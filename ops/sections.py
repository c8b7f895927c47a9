"""The kinds of value that the sections of `venue.toml` are made of."""

from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StrictInt,
    ValidationInfo,
)

from twinbook.engine.catalog import check_text
from twinbook.gateway.sockets import Address


def _beside_settings(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or ".") / path.expanduser()


Name = Annotated[str, AfterValidator(lambda text: check_text(text, "it"))]
Endpoint = Annotated[Address, PlainValidator(lambda value: Address.parse(str(value)))]
FilePath = Annotated[Path, AfterValidator(_beside_settings)]
Milliseconds = Annotated[StrictInt, Field(gt=0, le=86_400_000)]
Rate = Annotated[StrictInt, Field(ge=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)

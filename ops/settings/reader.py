"""The reader of `venue.toml` and of key files, with error messages that name the faulty key."""

import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from twinbook.engine.errors import InputError

Model = TypeVar("Model", bound=BaseModel)

MAX_FILE_BYTES = 16 * 2**20
MIN_KEY_LENGTH = 16


def read_secret(path: Path) -> str:
    """Read a file that holds one secret."""
    try:
        return path.read_text(encoding="utf-8-sig").strip()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the key in {path}: {_cause(error)}") from None


def read_key(path: Path) -> str:
    """Read one of the venue's own keys."""
    key = read_secret(path)
    if len(key) < MIN_KEY_LENGTH:
        raise InputError(f"the key in {path} is shorter than {MIN_KEY_LENGTH} characters")
    return key


def settings_file(path: Path) -> Path:
    """Return the settings' file, given that or a venue's folder."""
    return path / "venue.toml" if path.is_dir() else path


def read_settings(path: Path, model: type[Model], file_model: type[BaseModel]) -> Model:
    """Read the part of a file that `model` describes. Any key of `file_model` is allowed."""
    path = settings_file(path)
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than {MAX_FILE_BYTES // 2**20} MiB")
        encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
        table = tomllib.loads(data.decode(encoding), parse_float=Decimal)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8; save the file as that") from None
    except FileNotFoundError:
        raise InputError(
            f"there is no {path}; name a venue's folder or its venue.toml, or make a venue with"
            " `twinbook init DIR`"
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {_cause(error)}") from None
    if model is not file_model:
        _refuse_unknown_keys(path, table, file_model)
    try:
        return model.model_validate(table, context=path.resolve().parent)
    except ValidationError as error:
        faults = "\n".join(f"{path}: {_explain(fault, file_model)}" for fault in error.errors())
        raise InputError(faults) from None


def _refuse_unknown_keys(path: Path, table: dict[str, Any], file_model: type[BaseModel]) -> None:
    for key in table:
        if key not in file_model.model_fields:
            fault = {"type": "extra_forbidden", "loc": (key,)}
            raise InputError(f"{path}: {_explain(fault, file_model)}")


def _explain(fault: Any, file_model: type[BaseModel]) -> str:
    location = fault["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    if fault["type"] == "extra_forbidden":
        problem = f"no such key; allowed here: {', '.join(_sibling_keys(location, file_model))}"
    elif fault["type"] == "value_error":
        problem = str(fault["ctx"]["error"])
    elif fault["type"] == "missing":
        problem = "missing"
    else:
        problem = f"{fault['msg']}, not {fault['input']!r:.60}".replace("Input should", "must")
    return f"{key.lstrip('.')}: {problem}" if key else problem


def _sibling_keys(location: tuple[str | int, ...], file_model: type[BaseModel]) -> list[str]:
    """Return the keys of the section that holds `location`."""
    sections = [file_model]
    for part in location[:-1]:
        fields = [each.model_fields[part] for each in sections if part in each.model_fields]
        if fields:
            sections = [found for field in fields for found in _sections_in(field.annotation)]
        elif isinstance(part, str):  # the kind that picks one of several sections
            sections = [s for s in sections if part in get_args(s.model_fields["kind"].annotation)]
    return list(sections[0].model_fields)


def _sections_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [found for inner in get_args(annotation) for found in _sections_in(inner)]


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)

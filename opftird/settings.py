"""What the settings models of all parts have in common."""

from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, field_validator


class Settings(BaseModel):
    """Frozen and strict about its keys. The docstring under a field is its entry in the manual."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, coerce_numbers_to_str=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_truth_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        # pydantic would read `true` as 1.0, which makes a plausible limit.
        declared = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and bool not in (declared, *get_args(declared)):
            raise ValueError("true and false have no meaning here; give a value, or null for none")
        return value


def _anchor(value: Any) -> Any:
    """Start a relative path at the `folder` that its text came from, which the loader notes on each string."""
    if not isinstance(value, str):
        return value
    if not value or not value.isprintable():
        raise ValueError("this is no usable path; inside double quotes a backslash is an escape, so use single quotes")
    return Path(getattr(value, "folder", "")) / Path(value).expanduser()


def _ascending(region: tuple[float, float]) -> tuple[float, float]:
    if min(region) < 0 or region[0] == region[1]:
        raise ValueError("a region needs two different wavenumbers, such as [900, 1000]")
    return min(region), max(region)


SitePath = Annotated[Path, BeforeValidator(_anchor)]
Region = Annotated[tuple[float, float], AfterValidator(_ascending)]

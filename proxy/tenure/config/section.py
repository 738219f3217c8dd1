"""The base of every part of the config."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A key's docstring is its description in the generated reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

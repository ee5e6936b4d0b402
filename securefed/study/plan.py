"""The plan of a study: everything that the sites agree to before any row is read."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, ValidationError, field_validator, model_validator

from securefed.errors import StudyError
from securefed.limits import MAX_SITES
from securefed.study import values
from securefed.study.models import Models
from securefed.study.settings import explain, read_toml
from securefed.study.text import printable, quote
from securefed.study.validation import check
from securefed.study.values import (
    CUSTOM,
    LINKS,
    Column,
    Interval,
    Learner,
    Selection,
    SettingsTable,
    Text,
)

VERSION = 1
_EMPTY = values.ReadOnly({})
Family: TypeAlias = Literal["binomial", "gaussian", "poisson", "gamma", "cox"]
Link: TypeAlias = Literal["logit", "probit", "log", "identity", "inverse"]


class SiteModels(SettingsTable):
    """What one site fits in place of the study's models, under fit = "local"."""

    outcome: Text | None = None
    propensity: Text | None = None
    family: Family | None = None
    link: Link | None = None
    outcome_learner: Learner | None = None
    propensity_learner: Learner | None = None


class Study(SettingsTable):
    """A checked plan that cannot be changed. docs/study-file.md explains each key.

    Raises `StudyError` if a key or a value is unknown, or if they contradict each other.
    """

    version: Literal[1] = 1
    name: Text = "study"
    treatment: Column
    outcome: Text
    propensity: Text | None = None
    known_propensity: values.KnownPropensity | None = None
    family: Family = "binomial"
    link: Link = "logit"  # the family's usual link, unless given
    offset: Text | None = None
    event: Column | None = None
    ties: Literal["efron", "breslow"] = "efron"
    estimator: Literal["ipw-mle", "mle", "aipw", "ipw", "outcome-regression"] = "ipw-mle"
    estimand: Literal["ate", "att"] = "ate"
    att_weighting: Literal["treated", "size"] = "treated"
    fit: Literal["exact", "one-shot", "local", "ivw"] = "exact"
    variance: Literal["stacked", "fixed-weights", "paper"] = "stacked"
    clip: Interval | None = None
    site_specific: Selection = ()
    stability: Selection = ()
    outcome_learner: Learner | None = None
    propensity_learner: Learner | None = None
    folds: Annotated[int, Field(ge=2, le=100)] = 5
    diagnostics: bool = False
    protocol: Literal["sealed", "paillier", "envelope"] = "sealed"
    release: Literal["model", "effect"] = "model"
    key_bits: Literal[2048, 3072, 4096] = 3072
    levels: Mapping[Column, values.LevelList] = _EMPTY
    ranges: Mapping[Column, Interval] = _EMPTY
    sites: Annotated[Mapping[Text, SiteModels], Field(max_length=MAX_SITES)] = _EMPTY

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            message = explain(error, Study.model_fields, SiteModels.model_fields)
            raise StudyError(message) from None
        check(self)

    @field_validator("levels", "ranges", "sites")
    @classmethod
    def _read_only(cls, table: Mapping[str, Any]) -> Mapping[str, Any]:
        return values.ReadOnly(table)  # a change would escape the checks, and a lock's hash

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, keys: dict[str, Any]) -> dict[str, Any]:
        version = keys.get("version")
        if isinstance(version, int) and version > VERSION:
            raise ValueError(
                f"This study has version {quote(version)}, and this securefed reads version "
                f"{VERSION}. Upgrade securefed."
            )
        keys = {key: value for key, value in keys.items() if value is not None or key not in _KEYS}
        return {"link": LINKS.get(str(keys.get("family")), LINKS["binomial"])[0]} | keys

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file."""
        keys = read_toml(Path(path), StudyError)
        try:
            return cls(**keys)
        except StudyError as error:
            raise StudyError(f"{printable(str(path))}: {error}") from None

    def to_dict(self) -> dict[str, Any]:
        """Every key as plain data, defaults included. A learner object becomes "custom"."""
        return {key: _plain(value) for key, value in self}

    def replace(self, **changes: Any) -> Self:
        """A copy with some keys changed. A new family brings its usual link."""
        if changes.get("family", self.family) != self.family:
            changes.setdefault("link", None)
        return type(self)(**dict(self) | changes)

    def for_site(self, name: str) -> Self:
        """The study as one site fits it, with its [sites.NAME] table applied."""
        if not self.sites:
            return self
        own = {key: value for key, value in self.sites.get(name, ()) if value is not None}
        study = self.replace(**own, sites={}, site_specific=())
        kept = Models(study).only_present(self.site_specific)
        return study.replace(site_specific=kept) if kept else study

    def __dir__(self) -> list[str]:
        """The public interface. The rest, pydantic's methods included, may change."""
        return [*_KEYS, "load", "replace", "to_dict"]

    def __setattr__(self, key: str, value: object) -> None:
        raise StudyError(f"A study cannot be changed. Make a copy: study.replace({key}=...).")

    def __hash__(self) -> int:
        return hash(json.dumps(self.to_dict()))


_KEYS = frozenset(Study.model_fields)


def _plain(value: Any) -> Any:
    if isinstance(value, SettingsTable):
        return {key: _plain(item) for key, item in value}
    if isinstance(value, Mapping):
        return {key: _plain(value[key]) for key in sorted(value)}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else CUSTOM

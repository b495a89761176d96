"""The query of `GET /flows`, which spares a viewer from fetching them all."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Literal, Optional

from pydantic import BaseModel, BeforeValidator, Field

from fairlane.model.errors import InputError
from fairlane.views.selection import Query
from fairlane.web.checking import checked, says


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise InputError("must be a whole number, 0 or more")
    return int(text)


Count = Annotated[int, Field(ge=0), BeforeValidator(_count)]
Order = Annotated[
    Literal["", "name", "measured", "rate"], says("must be one of name, measured, rate")
]


class FlowQuery(BaseModel):
    search: str = Field("", description="Words, or `A to B`. Whole-word matches come first.")
    link: str = Field("", description="Only flows that cross this link.")
    sort: Order = Field("", description="Rates sort from the largest, on `link` if given.")
    offset: Count = Field(0, description="How many flows to skip.")
    limit: Optional[Count] = Field(None, description="The most to list. `total` counts them all.")


def parse_query(query: Mapping[str, str]) -> Query:
    asked = checked(FlowQuery, {key: query[key] for key in FlowQuery.model_fields if key in query})
    return Query(**asked.model_dump())

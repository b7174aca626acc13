"""Haversine takes latitude first, and much of the world's data has longitude first."""

import re
import warnings

from beam_fkc._errors import UsageError
from beam_fkc._records.fields import Fields

_LATITUDE = re.compile(r"lat\b|latitud|breite")
_LONGITUDE = re.compile(r"(lon|lng|long)\b|longitud|l(ä|ae)nge")
_LONGITUDE_FIRST = re.compile(r"(lon|lng|long) ?lat|\bcoordinates$")


def check_order(fields: Fields, metric: object) -> None:
    """By the names, since both orders can be valid places."""
    if metric != "haversine":
        return
    words = [_words(name) for name in fields.features]
    if len(words) == 2:
        (lat, lon), (lat_next, lon_next) = (
            (bool(_LATITUDE.search(name)), bool(_LONGITUDE.search(name))) for name in words
        )
        if (lon and not lat and not lon_next) or (lat_next and not lon_next and not lat):
            first, second = fields.features
            raise UsageError(
                f"haversine takes latitude, then longitude, and the features are {first!r}, then "
                f"{second!r}: give them in the order {second},{first}"
            )
    elif _LONGITUDE_FIRST.search(words[0]):
        warnings.warn(
            f"haversine takes latitude first. If {fields.features[0]!r} has longitude first, as "
            "GeoJSON does, every distance is wrong: give two columns in its place",
            stacklevel=2,
        )


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"[\W\d_]+", " ", spaced).strip().lower()

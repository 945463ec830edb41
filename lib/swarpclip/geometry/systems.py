"""Celestial coordinate systems. Directions are unit vectors along the first axis of an array."""

import threading
from typing import Any, NamedTuple

import numpy as np

from swarpclip.arrays import Doubles
from swarpclip.errors import SwarpClipError

_astropy_lock = threading.Lock()


class System(NamedTuple):
    """The names of the two axes, and for equatorial ones the frame of reference."""

    longitude: str
    latitude: str
    frame: str = "ICRS"
    equinox: float = 2000.0


ICRS = System("RA", "DEC")
FK5 = System("RA", "DEC", "FK5")
GALACTIC = System("GLON", "GLAT")
ECLIPTIC = System("ELON", "ELAT")
SUPERGALACTIC = System("SLON", "SLAT")


def direction(longitude: Doubles | float, latitude: Doubles | float) -> Doubles:
    """Unit vectors from degrees."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def angles(vectors: Doubles) -> tuple[Doubles, Doubles]:
    """Longitude (0 to 360) and latitude in degrees."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def _astropy_frame(system: System) -> Any:
    from astropy import coordinates
    from astropy.time import Time

    julian, besselian = Time(system.equinox, format="jyear"), Time(system.equinox, format="byear")
    frames = {
        ("RA", "ICRS"): coordinates.ICRS(),
        ("RA", "FK5"): coordinates.FK5(equinox=julian),
        ("RA", "FK4"): coordinates.FK4(equinox=besselian),
        ("RA", "FK4-NO-E"): coordinates.FK4NoETerms(equinox=besselian),
        ("GLON", "ICRS"): coordinates.Galactic(),
        ("ELON", "ICRS"): coordinates.BarycentricMeanEcliptic(equinox=julian),
        ("SLON", "ICRS"): coordinates.Supergalactic(),
    }
    if (system.longitude, system.frame) not in frames:
        raise SwarpClipError(f"{system.longitude}/{system.latitude} cannot be converted to or from other coordinates")
    return frames[system.longitude, system.frame]


def convert(vectors: Doubles, source: System, target: System) -> Doubles:
    """The same directions in another system."""
    if source == target:
        return vectors
    with _astropy_lock, np.errstate(invalid="ignore"):
        from astropy.coordinates import CartesianRepresentation, UnitSphericalRepresentation

        points = UnitSphericalRepresentation.from_cartesian(CartesianRepresentation(vectors))
        converted = _astropy_frame(source).realize_frame(points).transform_to(_astropy_frame(target))
        return np.array(converted.represent_as(UnitSphericalRepresentation).to_cartesian().xyz.value)

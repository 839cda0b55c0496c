"""One interface to local files and S3 objects."""

from prcwm.data.locations.base import Archived, Entry, Location, LocationLike
from prcwm.data.locations.local import LocalLocation
from prcwm.data.locations.s3 import S3Location

__all__ = ["Archived", "Entry", "LocalLocation", "Location", "LocationLike", "S3Location"]

"""One interface to local files, and to objects on S3, Google Cloud Storage and Azure."""

from prcwm.data.locations.azure import AzureLocation
from prcwm.data.locations.base import URLS, Archived, Entry, Location, LocationLike
from prcwm.data.locations.gcs import GcsLocation
from prcwm.data.locations.local import LocalLocation
from prcwm.data.locations.objects import ObjectLocation
from prcwm.data.locations.s3 import S3Location

__all__ = [
    "URLS",
    "Archived",
    "AzureLocation",
    "Entry",
    "GcsLocation",
    "LocalLocation",
    "Location",
    "LocationLike",
    "ObjectLocation",
    "S3Location",
]

"""Datasets: named values to the bytes of a telegram and back."""

from trdp.dataset._dataset import Dataset, Element
from trdp.dataset._declare import element, from_class
from trdp.dataset._location import LOCATION
from trdp.dataset._types import Antivalent

__all__ = ["LOCATION", "Antivalent", "Dataset", "Element", "element", "from_class"]

"""Probes of a gradient on the device: derivative schemes, schedules and sharding."""

from .host import HostGradient, host_gradient
from .schedule import Schedule, compress, platform, schedules_to_try
from .schemes import EXACT_METHODS, METHODS, Gradient, Prober, make_prober
from .sharding import on_every_device, place
from .steps import StepRule

__all__ = [
    "EXACT_METHODS",
    "METHODS",
    "Gradient",
    "HostGradient",
    "Prober",
    "Schedule",
    "StepRule",
    "compress",
    "host_gradient",
    "make_prober",
    "on_every_device",
    "place",
    "platform",
    "schedules_to_try",
]

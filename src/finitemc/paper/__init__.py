"""The toy experiment of Argüelles, Schneider and Yuan, JHEP 06 (2019) 030."""

from finitemc.paper.experiment import Experiment

__all__ = ["Experiment"]

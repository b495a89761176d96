"""Splitting traffic over paths in given proportions (Leung & Li). Pure Python.

The delay, jitter and buffer bounds are in `fairlane.sharing.bounds`.
"""

from fairlane.sharing.baselines import GRR, RandomSplit
from fairlane.sharing.wfr import CWFR, MWFR, PWFR

__all__ = ["CWFR", "GRR", "MWFR", "PWFR", "RandomSplit"]

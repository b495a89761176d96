"""Splitting traffic over paths in given proportions (Leung & Li). Pure Python."""

from fairlane.sharing.baselines import GRR, RandomSplit
from fairlane.sharing.wfr import CWFR, MWFR, PWFR

__all__ = ["CWFR", "GRR", "MWFR", "PWFR", "RandomSplit"]

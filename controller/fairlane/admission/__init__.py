"""Admission of guaranteed rates by Load Profiling Routing and its baselines (Matta & Bestavros)."""

from fairlane.admission.control import Admission, Admitted, Refusal
from fairlane.admission.policies import POLICIES

__all__ = ["POLICIES", "Admission", "Admitted", "Refusal"]

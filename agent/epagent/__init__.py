"""Cycle monitoring for machines, built on the Eigenvector Perturbation control chart."""

from epagent.core.chart import EPChart
from epagent.core.detector import Detector, Verdict

__all__ = ["Detector", "EPChart", "Verdict"]

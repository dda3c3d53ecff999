"""Majda's lecture "Mathematical strategies for filtering turbulent dynamical systems"."""

from typing import Any

from . import _lecture_linear, _lecture_lorenz, _lecture_qg, _lecture_spekf


def conduct(study: Any) -> None:
    """Majda's lecture: mathematical strategies for filtering turbulent dynamical systems."""
    for part in (_lecture_linear, _lecture_lorenz, _lecture_spekf, _lecture_qg):
        part.conduct(study)

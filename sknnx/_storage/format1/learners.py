"""Format 1 of the classifier and the regressor, which had fewer parameters."""

from ...learners import KNeighborsClassifier, KNeighborsRegressor
from .tables import Estimators, State


def _add_parameters(state: State) -> None:
    for name, default in (
        ("target_recall", None),
        ("random_state", None),
        ("verbose", False),
    ):
        state.setdefault(name, default)  # A user's subclass may have had it.


PARAMETERS: Estimators = dict.fromkeys(
    (KNeighborsClassifier, KNeighborsRegressor), _add_parameters
)
"""These edits apply whether or not the estimator was fitted."""

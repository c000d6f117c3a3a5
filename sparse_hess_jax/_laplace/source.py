"""The model behind a fit, which intervals and posteriors evaluate again."""

import pickle
from typing import Any

from .curvature import LikelihoodPoint
from .evaluator import Evaluator


class Source:
    """Holds a `LaplaceModel`, or after unpickling its bytes, which are read only when needed.

    Reading them prepares the model again. A fit can be pickled even if its model cannot.
    """

    def __init__(self, model: Any) -> None:
        self._model = model

    def evaluator(self, near: LikelihoodPoint | None = None) -> Evaluator:
        """Returns a new evaluator, whose first search for the mode starts from `near`."""
        if isinstance(self._model, str):
            raise ValueError(
                f"This needs the model, which could not be pickled with the fit: {self._model}. "
                "Make the model again, and call model.fit(fit.theta)."
            )
        if isinstance(self._model, bytes):
            self._model = pickle.loads(self._model)
        evaluate: Evaluator = self._model._evaluator()
        if near is not None:
            evaluate.guess = near.mode
        return evaluate

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self._model, str | bytes):
            return Source, (self._model,)
        try:
            return Source, (pickle.dumps(self._model),)
        except Exception as error:
            # The user's function may hold anything, and fail in any way.
            return Source, (repr(error),)

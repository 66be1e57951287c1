"""Whether predicted probabilities come true as often as they say."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.laws import ObservedPrediction, Presence
from ..likelihoods.prediction import Prediction

_NUM_BINS, _LEAST_IN_BIN = 10, 15


class Calibration(NamedTuple):
    """In bins, whose ``expected`` shares a right model's ``found`` ones match within about twice the ``errors``.

    For presence, a bin holds like probabilities, and its share is that of the presences. Otherwise the bins are tenths
    of the predicted distribution, and the share is that of the values in each.
    """

    is_presence: bool
    expected: np.ndarray
    found: np.ndarray
    errors: np.ndarray  # if the values were independent

    @classmethod
    def of(cls, pairs: Sequence[tuple[Prediction, Tensor]]) -> "Calibration | None":
        """From predictions and their values, which may have gaps. None for normal ones."""
        observed = [
            (prediction, y, ~y.isnan()) for prediction, y in pairs if isinstance(prediction, ObservedPrediction)
        ]
        if not observed:
            return None
        if isinstance(observed[0][0].law, Presence):
            table = (
                torch.cat([torch.stack([prediction.mean[seen], y[seen]]) for prediction, y, seen in observed], 1)
                .cpu()
                .numpy()
            )
            bins = np.array_split(
                table[:, table[0].argsort()], np.clip(table.shape[1] // _LEAST_IN_BIN, 1, _NUM_BINS), 1
            )
            (expected, found), counts = (
                np.array([columns.mean(1) for columns in bins]).T,
                [columns.shape[1] for columns in bins],
            )
            return cls(True, expected, found, np.sqrt(expected * (1 - expected) / counts))
        ends = np.linspace(0, 1, _NUM_BINS + 1)
        shares = [
            torch.cat(
                [prediction.law.share_within(y.nan_to_num(1.0), *edges)[seen] for prediction, y, seen in observed]
            )
            for edges in itertools.pairwise(ends)
        ]
        expected = np.diff(ends)
        return cls(
            False,
            expected,
            torch.stack(shares).mean(1).cpu().numpy(),
            np.sqrt(expected * (1 - expected) / len(shares[0])),
        )

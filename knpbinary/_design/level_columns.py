"""The dummies of absorbed categories, and how a coding changes when it takes them in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from knpbinary._base.arrays import Array, Regressors
from knpbinary._design.coding import Coding, Dependency, DesignColumn


@dataclass(frozen=True)
class LevelColumns:
    """The dummies of absorbed categories that have few enough levels for a coefficient each.

    The fit does without them. ``places`` has, for each, the number of linear columns before it.
    """

    columns: list[DesignColumn]
    places: Array

    def inserted(self, among: Array, values: Array | float = 0.0, first: int = 0) -> Array:
        """An array with ``values`` for the dummies, where its last axis has v at ``first``."""
        return np.insert(among, self.places + first, values, axis=-1)

    def shifted(self, positions: Any) -> Array:
        """Where some of the other columns of v, z and w stand once the dummies are among them."""
        return np.asarray(positions, dtype=int) + np.searchsorted(self.places, positions, "right")

    def from_effects(self, coding: Coding) -> Array:
        """The map from the levels' effects to a constant and the dummies' coefficients."""
        blocks = []
        for code in coding.absorbed:
            own = [k for k, column in enumerate(self.columns) if code in column.parts]
            contrasts = np.array([self.columns[k].parts[code] for k in own], dtype=float).T
            block = np.zeros((1 + len(self.columns), len(contrasts)))
            block[np.r_[0, np.add(own, 1)]] = np.linalg.inv(np.insert(contrasts, 0, 1.0, axis=1))
            blocks.append(block)
        to_coefficients = np.hstack(blocks)
        return np.where(np.abs(to_coefficients) < 1e-12, 0.0, to_coefficients)

    def in_coding(self, coding: Coding) -> Coding:
        """The coding in which these dummies take the place of the absorbed categories."""
        linear = list(coding.linear)
        for before, (place, column) in enumerate(zip(self.places, self.columns, strict=True)):
            linear.insert(place + before, column)
        dependencies = []
        for own in coding.dependencies:
            # Only a model with absorbed levels has these dummies, so each relation has values.
            of_levels = self.from_effects(coding) @ own.level_values
            of_levels[np.abs(of_levels) < own.tolerance / 100] = 0.0
            weights = self.inserted(own.weights, -of_levels[1:])
            pinned = None if own.pinned is None else int(self.shifted(own.pinned))
            constant = float(own.constant + of_levels[0])
            dependencies.append(Dependency(weights, None, constant, own.tolerance, pinned))
        aliases = [replace(own, weights=self.inserted(own.weights)) for own in coding.aliases]
        return replace(
            coding, linear=linear, aliases=aliases, dependencies=dependencies, absorbed=[]
        )

    def in_regressors(self, coding: Coding, x: Regressors) -> Regressors:
        """A coding's regressors, with the values of these dummies in place of their ``groups``."""
        firsts = coding.first_levels
        within_factors = np.asarray(x.groups) - [*firsts.values()]
        values = dict(zip(firsts, within_factors.T, strict=True))
        linear = np.empty((len(x), len(coding.linear) + len(self.columns)), order="F")
        linear[:, self.shifted(range(len(coding.linear)))] = x.linear
        for before, (place, column) in enumerate(zip(self.places, self.columns, strict=True)):
            linear[:, place + before] = column.build(values)
        return replace(x, linear=linear, groups=None)

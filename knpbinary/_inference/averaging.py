"""Means of row quantities within regions, with analytic or bootstrap variation."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array, chunks, gram_factor
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._inference.resampling import Draws, resample
from knpbinary._inference.rowwise import Response, RowQuantities


def row_values(
    fit: Fit, quantities: RowQuantities, regions: sparse.csc_array | None = None
) -> tuple[Array, Array]:
    """The values, (rows, count), and the gradients of their sums, (count, regions, fit.size)."""
    values = np.empty((quantities.size, quantities.count))
    sums = np.zeros((quantities.count, 0 if regions is None else regions.shape[0], fit.size))
    for rows in chunks(quantities.size, 16384):
        x, each = quantities.at(rows)
        here = Response([fit], fit.sieve.design(x), quantities.log)
        shares = None if regions is None else regions[:, rows]
        for j, quantity in enumerate(each):
            columns = quantity.columns(fit.sieve, x)
            values[rows, j] = quantity.values(columns, here)[0]
            if shares is not None:
                sums[j] += quantity.gradient(columns, here, shares)
    return values, sums


def average(
    fit: Fit,
    quantities: RowQuantities,
    regions: sparse.csc_array,
    sample: Sample | None,
    cov_factor: Array | None,
) -> tuple[Array, Array]:
    """Weighted means by quantity and then by region, and their analytic deviations.

    ``regions`` weights the rows, (regions, rows). With a ``sample``, its own weights multiply
    those, and the variation of a mean over a random sample adds to that of the fit.
    """
    weights = np.ones(quantities.size) if sample is None else sample.weights
    totals = regions @ weights
    shares = sparse.csc_array(regions.multiply(1 / totals[:, None]))
    weighted = sparse.csc_array(shares.multiply(weights))
    values, gradients = row_values(fit, quantities, None if cov_factor is None else weighted)
    means = (weighted @ values).T
    if cov_factor is None:
        return means.ravel(), np.zeros((0, means.size))
    deviations = cov_factor @ gradients.reshape(means.size, -1).T
    if sample is not None:
        values, centers = np.nan_to_num(values, copy=False), np.nan_to_num(means)
        scatter, sums = np.zeros((means.size, means.size)), np.zeros((sample.n_groups, means.size))
        for rows in chunks(quantities.size, max(256, 10**6 // means.size)):
            influence = (values[rows, :, None] - centers) * shares[:, rows].toarray().T[:, None]
            units = sample.unit_sums(influence.reshape(-1, means.size), rows)
            if sample.n_groups:
                sums += units
            else:
                scatter += units.T @ units
        deviations = np.vstack([deviations, gram_factor(scatter + sums.T @ sums)])
    deviations[:, np.isnan(means.ravel())] = np.nan
    return means.ravel(), deviations


def average_draws(
    draws: Draws, quantities: RowQuantities, regions: sparse.csc_array, sample: Sample | None
) -> Array:
    """The same means in each draw, over the rows drawn; NaN where a draw cannot give one."""
    sums = np.zeros((len(draws.fits), quantities.count, regions.shape[0]))
    totals = np.zeros((len(draws.fits), 1, regions.shape[0]))
    size = max(1024, int(2e7 / ((quantities.count + 1) * (len(draws.fits[0].coef) + 32))))
    for rows in chunks(quantities.size, size):
        x, lazy = quantities.at(rows)
        each, share = list(lazy), sparse.csr_array(regions[:, rows])
        for j, quantity in enumerate(each):
            sums[draws.lost[:, quantity.moving()].any(axis=1), j] = np.nan
        for batches in draws.batches(16):
            sieve = draws.fits[batches[0][0]].sieve
            design, columns = sieve.design(x), [quantity.columns(sieve, x) for quantity in each]
            for batch in batches:
                weights = np.ones((len(batch), len(x)))
                if sample is not None:
                    for row, k in zip(weights, batch, strict=True):
                        counts = resample(sample, draws.seed, draws.numbers[k])
                        row[:] = counts[rows] * sample.sampling[rows]
                totals[batch, 0] += (share @ weights.T).T
                here = Response([draws.fits[k] for k in batch], design, quantities.log)
                for j, quantity in enumerate(each):
                    sums[batch, j] += (share @ (quantity.values(columns[j], here) * weights).T).T
    return (sums / np.where(totals > 0, totals, np.nan)).reshape(len(sums), -1)

"""The compliers' average effect of a treatment that people choose.

It is an instrument's effect on the outcome over its effect on the treatment. Each is an average
effect from a fit of its own, on the same rows and terms.

References
----------
Imbens, G. W. and J. D. Angrist (1994). Identification and estimation of local average treatment
effects. Econometrica 62, 467-475.

Frölich, M. (2007). Nonparametric IV estimation of local average treatment effects with covariates.
Journal of Econometrics 139, 35-75.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from knpbinary._base.arguments import ColumnLike, Regions, Scenarios
from knpbinary._base.arrays import Array
from knpbinary._base.messages import level_name, listing
from knpbinary._base.notes import Note, plain
from knpbinary._data.dataset import Dataset
from knpbinary._design.columns import clean_outcome
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import SamplingDistribution, fieller
from knpbinary._questions.answers import COMPLIERS, Answer, Caption, fit_notes
from knpbinary._questions.effects import requests
from knpbinary._questions.effects.answering import evaluate_jointly
from knpbinary._questions.effects.regions import regions_of
from knpbinary._questions.effects.requests import Request
from knpbinary._questions.effects.tables import prepare_over
from knpbinary.exceptions import PerfectSeparationWarning, WeakInstrumentWarning

# The usual rule of thumb for the square of the first stage's z-ratio.
_STRONG_F = 10

_OF_DUMMY = plain(
    "compliers",
    "The effect of {treatment} on those whom {instrument} moves into it or out of it, with "
    "Fieller's interval and p-value.",
)
_OF_SLOPES = plain(
    "compliers at the margin",
    "The effect of {treatment} on those whom a small change in {instrument} would move, as a ratio "
    "of average derivatives, with Fieller's interval and p-value.",
)
_ONE_SIDED = plain(
    "one-sided compliance", "Compliance is one-sided: {who} treated where {instrument} = {level}."
)
_WEAK = Note(
    "weak for compliers",
    "{instrument!r} is a weak instrument for {labels:names} (F = {statistics:few}). Trust the "
    "interval, which may be unbounded, and not the estimate or its standard error.",
    WeakInstrumentWarning,
)
_OF_TREATMENT = Note("of the treatment", "In the fit of {treatment!r}: {note}")

#: Fits a model's terms to another outcome, given that outcome's values.
FitOutcome = Callable[[FittedModel, Array], FittedModel]


def late(
    fitted: FittedModel,
    treatment: ColumnLike,
    instrument: str,
    where: Regions | None,
    by: ColumnLike | None,
    at: Scenarios | None,
    fit_outcome: FitOutcome,
) -> Answer:
    """The compliers' effects, and then the instrument's on the treatment and on the outcome."""
    dataset = fitted.dataset
    _check_model(dataset)
    regions = regions_of(dataset, where, by)
    request = _instrument_request(dataset, instrument, regions, at)
    treated, name = _read_treatment(dataset, treatment)
    one_sided = _one_sided_notes(dataset, request, treated, name)

    first_stage = fit_outcome(fitted, treated)
    is_dummy = bool(dataset.variables[instrument].steps)
    if is_dummy:
        # A probability of treatment may well be 0 or 1, and a change in it is still estimated.
        notes = [note for note in first_stage.notes if note.warning is not PerfectSeparationWarning]
        no_separation = first_stage.main.separated[:0]
        first_stage = replace(first_stage.with_shared(separated=no_separation), notes=notes)
    of_treatment = requests.averages(first_stage.dataset, instrument, regions, at=at)
    of_treatment = _renamed(of_treatment, instrument, f"{instrument} on {name}")
    of_treatment = prepare_over(first_stage, first_stage.dataset, of_treatment, regions)
    of_outcome = _renamed(request, instrument, f"{instrument} on {dataset.outcome}")
    of_outcome = prepare_over(fitted, dataset, of_outcome, regions, where, by)
    on_outcome, on_treatment, joint = evaluate_jointly(
        (of_outcome, fitted.debiased), (of_treatment, first_stage.debiased)
    )
    values, sampling_dist = _with_ratios(on_outcome.values, on_treatment.values, joint)

    labels = _renamed(request, instrument, name).labels + on_treatment.labels + on_outcome.labels
    definition = _OF_DUMMY if is_dummy else _OF_SLOPES
    doubts = _weak_notes(instrument, labels, values, sampling_dist)
    doubts += _treatment_notes(fitted, first_stage, of_treatment, name)
    for note in doubts:
        note.warn()
    remarks = [note for note in on_treatment.notes if note not in on_outcome.notes]
    caption = Caption.of(
        fitted.debiased,
        f"Compliers' average effect on {dataset.response}",
        labels,
        definitions=[definition.of(treatment=name, instrument=instrument), *one_sided],
        of_fit=fit_notes(fitted, fitted.debiased, of_outcome.involved),
        remarks=doubts + remarks + on_outcome.notes,
        method=COMPLIERS,
    )
    return Answer(values, sampling_dist, labels, caption)


def _check_model(dataset: Dataset) -> None:
    """Refuse a reduced form whose right-hand side cannot serve for the treatment too."""
    recipe = dataset.recipe
    if recipe.follow_up is not None:
        obstacle = "a double-bounded survey. Fit the first answer alone"
    elif recipe.terms.endogenous:
        obstacle = "a regressor in brackets. Fit the outcome on the instrument and the controls"
    elif dataset.used_rows.offset is not None:
        obstacle = "an offset, which has no known effect on the treatment. Make it a control"
    elif dataset.has_shares and recipe.binomial:
        obstacle = 'trials that are taken as independent. Fit without cov_type="nonrobust"'
    else:
        return
    raise ValueError(f"late() does not work with {obstacle}.")


def _instrument_request(
    dataset: Dataset, instrument: str, regions: dict[str, Array], at: Scenarios | None
) -> Request:
    """The request for the instrument's average effects."""
    if not isinstance(instrument, str):
        raise TypeError(f"instrument takes the name of one variable, not {instrument!r}.")
    if instrument not in dataset.variables:
        raise ValueError(
            f"The instrument {instrument!r} is not among the model's variables, "
            f"{listing(dataset.variables, 20)}. Fit the outcome on it and the controls."
        )
    if len(dataset.variables[instrument].steps) > 2:
        raise ValueError(
            f"The instrument {instrument!r} has more than two levels, and each pair has its own "
            "compliers. Make it a dummy or a continuous variable."
        )
    return requests.averages(dataset, instrument, regions, at=at)


def _renamed(request: Request, instrument: str, name: str) -> Request:
    """The request with a name in the place of the instrument's, at the start of each label."""
    labels = [name + label.removeprefix(instrument) for label in request.labels]
    return replace(request, labels=labels)


def _read_treatment(dataset: Dataset, treatment: ColumnLike) -> tuple[Array, str]:
    """The treatment's values in the rows in use, and its name."""
    name = treatment if isinstance(treatment, str) else getattr(treatment, "name", None)
    # Values that were computed from a variable of the model still carry its name.
    is_taken = not isinstance(treatment, str) and name in (dataset.outcome, *dataset.variables)
    name = "treatment" if is_taken or not name else str(name)
    column = dataset.used_rows.align(treatment, "treatment")
    try:
        treated, _ = clean_outcome(column, name)
    except ValueError:
        treated = np.full(len(column), np.inf)
    if gaps := int(np.isnan(treated).sum()):
        raise ValueError(
            f"The treatment {name!r} is missing in {gaps} of the rows in use. Fit without them."
        )
    if not np.isin(treated, [0, 1]).all():
        raise ValueError(
            f"The treatment {name!r} must be 0 or 1, but has {listing(pd.unique(column).tolist())}"
            ". Recode it. A continuous one goes in brackets in the formula, as [t ~ z]."
        )
    if not np.ptp(treated):
        raise ValueError(f"The treatment {name!r} is {treated[0]:g} in all rows. It has to vary.")

    # Values have no name to go by, so they are compared with the model's own.
    columns = {dataset.outcome: dataset.endog, **dict(dataset.table().items())}
    arms, _ = pd.factorize(treated)
    for variable, values in columns.items():
        groups, _ = pd.factorize(values)
        if np.array_equal(groups, arms):
            raise ValueError(
                f"The treatment {name!r} is in the formula, as {variable!r}. Fit the outcome on "
                "the instrument and the controls alone. If everyone complies, use ape()."
            )
    return treated.astype(float), name


def _one_sided_notes(dataset: Dataset, request: Request, treated: Array, name: str) -> list[Note]:
    """A note if the treatment never varies at one value of a dummy instrument.

    Take-up is then learnt at the other value alone, so each category in the average must occur
    there.
    """
    effect = request.counterfactuals.effects[0]
    instrument = str(effect.variable)
    table = dataset.table()
    if effect.step is None or table[instrument].nunique() > 2:
        return []
    for level in table[instrument].unique().tolist():
        is_closed = (table[instrument] == level).to_numpy()
        if np.ptp(treated[is_closed]):
            continue
        is_averaged = request.regions.sum(axis=0) > 0
        discrete = [own for own, variable in dataset.variables.items() if variable.steps]
        categories = {own: table[own].to_numpy() for own in discrete if own not in effect.variables}
        categories |= {own.name: own.codes for own in dataset.categories}
        for category, levels in categories.items():
            if not pd.Series(levels[is_averaged]).isin(levels[~is_closed]).all():
                raise ValueError(
                    f"Some levels of {category!r} occur only where {instrument} = "
                    f"{level_name(level)}, and there {name!r} never varies. So their compliers "
                    "are unknown. Leave them out with where=."
                )
        who = "everyone is" if treated[is_closed].all() else "nobody is"
        return [_ONE_SIDED.of(who=who, instrument=instrument, level=level_name(level))]
    return []


def _with_ratios(
    on_outcome: Array, on_treatment: Array, joint: SamplingDistribution
) -> tuple[Array, SamplingDistribution]:
    """The ratios, the denominators and the numerators, with Fieller's intervals for the ratios.

    ``joint`` is the distribution of the numerators and then the denominators.
    """
    of_outcome, of_treatment = np.hsplit(joint.deviations, 2)
    denominators = np.where(on_treatment == 0, np.nan, on_treatment)
    ratios = on_outcome / denominators
    of_ratios = (of_outcome - ratios * of_treatment) / denominators
    values = np.concatenate([ratios, on_treatment, on_outcome])
    deviations = np.hstack([of_ratios, of_treatment, of_outcome])

    # With a denominator that does not vary, Fieller's interval is the usual one.
    relative = np.hstack([of_treatment / denominators, np.zeros_like(joint.deviations)])
    sampling_dist, reach = fieller(replace(joint, deviations=deviations, linear=True), relative)
    return values, replace(sampling_dist, profile=values[:, None] + reach)


def _weak_notes(
    instrument: str, labels: list[str], values: Array, sampling_dist: SamplingDistribution
) -> list[Note]:
    """A warning that names the ratios whose denominators are known too loosely."""
    _, statistics, _ = np.split(sampling_dist.z(values) ** 2, 3)
    is_weak = statistics < _STRONG_F
    if not is_weak.any():
        return []
    shown = [f"{statistic:.1f}" for statistic in statistics[is_weak]]
    return [
        _WEAK.of(instrument=instrument, labels=list(compress(labels, is_weak)), statistics=shown)
    ]


def _treatment_notes(
    fitted: FittedModel, first_stage: FittedModel, request: Request, name: str
) -> list[Note]:
    """The warnings on the treatment's fit that the outcome's has not given."""
    return [
        replace(_OF_TREATMENT, warning=note.warning).of(treatment=name, note=note.shortened())
        for note in first_stage.notes
        if note.warning and note.bears_on(request.involved) and note not in fitted.notes
    ]

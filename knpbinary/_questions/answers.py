"""The answer to a question: labelled estimates, how they vary, and what must be said of them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from knpbinary._base.arrays import Array
from knpbinary._base.labels import has_float_levels
from knpbinary._base.notes import Note, phrase, plain
from knpbinary._data.dataset import Dataset
from knpbinary._inference.covariance import corrects_shares
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._likelihood.outcomes import Shares
from knpbinary._questions.checks.diagnostics import WEAK_SPECIAL
from knpbinary.exceptions import SpecificationWarning

#: The ``method`` of a table about the error distribution, and not about the probability.
ERROR_DISTRIBUTION = "law"
#: The ``method`` of a table in money.
MONEY = "money"
#: The ``method`` of a table of compliers' effects.
COMPLIERS = "compliers"
#: The ``method`` of differences between the rows of each variable.
DIFFERENCE = "difference"
#: The ``method`` of differences between rows that belong to no variable, such as margins.
LEVEL_DIFFERENCE = "difference in levels"
#: The methods whose titles are complete, with the headings of their estimates.
HEADINGS = {
    ERROR_DISTRIBUTION: "estimate",
    MONEY: "estimate",
    COMPLIERS: "effect",
    DIFFERENCE: "difference",
    LEVEL_DIFFERENCE: "difference",
    "margin": "probability",
    "ratio": "risk ratio",
    "odds": "odds ratio",
}

_ANALYTIC = plain("analytic intervals", "Intervals: analytic, {how}.")
_DRAWN = plain(
    "drawn intervals",
    "Intervals: {interval} bootstrap of {units}{caution}, {how}; {nrep:,} draws, "
    "{failed:,} failed.",
)
_SAMPLE = plain("sample", "N = {nobs:,.0f}. {intervals}{correction}")
_DROPPED_ROWS = plain("dropped rows", "{count:,} rows were dropped for {why}.")
_DROPPED_COLUMNS = plain("dropped columns", "Dropped as constant or collinear: {reasons:; }.")
_OMISSIONS = plain("omissions", "{omissions: }")
# The most dropped columns that are named.
_NAMED = 6


@dataclass(frozen=True)
class Caption:
    """What a table of estimates is about.

    Attributes
    ----------
    title, outcome : str
    nobs, df_resid, df_inference : float
        ``df_inference`` is the degrees of freedom of t and F tests.
    definitions : list of Note
        What the estimates are.
    of_fit : list of Note
        The notes that the fit's own summary has too.
    remarks : list of Note
        Why some estimates are missing or doubtful.
    method : str or None
        The kind of estimate, if it is no plain effect. With a method of ``get_margeff``, the frame
        has statsmodels' columns.
    folded : dict
        The labels in each set of dummies that a summary leaves out.
    units : dict
        For each derivative, the change in its variable per which a plot shows it.
    float_levels : bool
        Whether a level that is labelled 2 was 2.0 in the data.
    response : str or None
        What the model predicts, by default a probability.
    absorbed : list of str
        The names of the model's large sets of fixed effects, for table makers.
    """

    title: str
    outcome: str
    nobs: float
    df_resid: float
    df_inference: float
    definitions: list[Note] = field(default_factory=list)
    of_fit: list[Note] = field(default_factory=list)
    remarks: list[Note] = field(default_factory=list)
    method: str | None = None
    folded: dict[str, list[str]] = field(default_factory=dict)
    units: dict[str, float] = field(default_factory=dict)
    float_levels: bool = False
    response: str | None = None
    absorbed: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, estimate: Estimate, title: str, labels: list[str], **others: Any) -> Caption:
        """The caption of rows with these labels, which come from an estimate."""
        dataset = estimate.dataset
        nobs = round(estimate.nobs)
        float_levels = dataset.rows is not None and has_float_levels(labels, dataset.rows.frame)
        return cls(
            title,
            dataset.outcome,
            nobs,
            nobs - estimate.edf,
            estimate.df,
            float_levels=float_levels,
            response=dataset.response,
            absorbed=list(dataset.large_categories.values()),
            **others,
        )

    @property
    def effects_on(self) -> str:
        """The response whose changes the table shows."""
        return self.response or f"P({self.outcome} = 1)"

    @property
    def full_title(self) -> str:
        """The title, with the response if the estimates are plain effects."""
        return self.title if self.method in HEADINGS else f"{self.title} on {self.effects_on}"

    @property
    def has_variables(self) -> bool:
        """Whether each label starts with a variable or a measure, and not with a condition."""
        return self.method not in ("margin", ERROR_DISTRIBUTION, LEVEL_DIFFERENCE)

    @property
    def lines(self) -> list[str]:
        """All the notes in words."""
        return [note.line for note in self.definitions + self.of_fit + self.remarks]


@dataclass(frozen=True)
class Answer:
    """All that a table of estimates is made from. It holds no data."""

    values: Array
    sampling_dist: SamplingDistribution
    labels: list[str]
    caption: Caption


def covariance_name(estimate: Estimate) -> str:
    """An estimate's ``cov_type``, with the correction for leverage that shares may have."""
    cov_options = estimate.design.cov_options
    name = cov_options.cov_type
    if estimate.dataset.outcome_kind is not Shares or estimate.design.cluster_counts:
        return name
    if corrects_shares(estimate.fit, cov_options):
        return "HC3" if name == "HC0" else f"{name} with leverage"
    has_levels = bool(estimate.dataset.large_categories) and estimate.design.allows_for_groups
    return "HC2" if has_levels and name == "HC0" and cov_options.use_correction else name


def interval_note(estimate: Estimate) -> Note:
    """Where an estimate's intervals come from."""
    design = estimate.design
    is_two_way = len(design.cluster_counts) == 2
    template = "{counts[0]:,} clusters"
    if design.n_strata:
        template += " in {n_strata:,} strata"
    elif is_two_way:
        template = "{counts[0]:,} and {counts[1]:,} clusters in two ways"
    clusters = phrase(template, counts=design.cluster_counts, n_strata=design.n_strata)

    draws = estimate.draws
    if draws is None and design.cluster_counts:
        return _ANALYTIC.of(how=phrase("by {clusters}", clusters=clusters))
    if draws is None:
        return _ANALYTIC.of(how=covariance_name(estimate))
    how = "in one step" if draws.refit == "score" else "refitting {depth}"
    return _DRAWN.of(
        interval=draws.interval,
        units=clusters if design.cluster_counts else "observations",
        caution=", which is conservative" if is_two_way else "",
        how=phrase(how, depth=draws.refit),
        nrep=draws.nrep,
        failed=draws.failed,
    )


def omissions(dataset: Dataset) -> list[Note]:
    """The rows and columns that were left out."""
    notes = [
        _DROPPED_ROWS.of(count=count, why=why) for why, count in dataset.dropped.items() if count
    ]
    reasons: list[str | Note] = [*dataset.redundant[:_NAMED]]
    if unnamed := dataset.redundant[_NAMED:]:
        reasons.append(phrase("and {count} more", count=len(unnamed)))
    if reasons:
        notes.append(_DROPPED_COLUMNS.of(reasons=reasons))
    return notes


def sample_notes(estimate: Estimate, *, is_debiased: bool = False) -> list[Note]:
    """The size of an estimate's sample, the source of its intervals, and what it left out."""
    correction = " Corrected for smoothing bias." if is_debiased else ""
    sample = _SAMPLE.of(
        nobs=estimate.nobs, intervals=interval_note(estimate), correction=correction
    )
    left_out = omissions(estimate.dataset)
    return [sample, _OMISSIONS.of(omissions=left_out)] if left_out else [sample]


def fit_notes(
    fitted: FittedModel,
    estimate: Estimate,
    involved: Collection[str],
    *,
    corrected: bool = True,
    money: bool = False,
) -> list[Note]:
    """The fit's notes for a table that comes from an estimate, and has ``involved`` variables.

    Amounts of ``money`` are ratios to the effect of v. Neither they nor estimates that are not
    ``corrected`` allow for a rejected linear term.
    """
    is_debiased = corrected and estimate.reported is not fitted.main.reported
    is_as_written = money or not corrected
    notes = sample_notes(estimate, is_debiased=is_debiased)
    for note in fitted.notes:
        distorts_units = money and note.kind == WEAK_SPECIAL.kind
        distorts_form = is_as_written and note.warning is SpecificationWarning
        if note.bears_on(involved) or distorts_units or distorts_form:
            notes.append(note.shortened())
    return notes

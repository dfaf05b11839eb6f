"""The migration of format 3, from plain data to plain data.

Format 3 held all the fits of a result in one record, and the sampling design among its statistics.
Its notes were words alone. Format 4 has a whole estimate for each fit, and a kind for each note.
"""

from __future__ import annotations

import re
from typing import Any

from knpbinary._storage.format2 import FieldAdder
from knpbinary._storage.values import Decoder, Encoder, Fields, record

_ADDED: dict[str, Fields] = {
    "caption": {"absorbed": []},
    "clusters": {"shares": None},
    "coding": {"dependencies": [], "nested": []},
    "dataset": {"level_columns": None, "level_variables": {}},
    "regressors": {"own_w": None},
    "scaling": {"limits": None},
}

# The statistics that format 4 keeps with the estimate or its sampling design.
_OF_DESIGN = ("nobs", "edf", "n_clusters", "df_clusters", "n_strata", "n_crossed")

# Matches a line under a table that gives the sample's size, or the rows or columns dropped.
_OF_SAMPLE = re.compile(r"N = |[\d,]+ rows were dropped for |Dropped as constant or collinear")
_PLAIN_NOTE = {
    "kind": "saved",
    "heading": "",
    "warning": None,
    "on_effects": True,
    "brief": None,
    "variables": None,
}


def upgrade(content: Any) -> Any:
    """The content of a format 3 file, in format 4."""
    content = FieldAdder(_ADDED)(content)
    if content["is"] == "results":
        return record("results", _results(**content["fields"]))
    return _table(content, []) if content["is"] == "effects" else content


def _results(model: Fields, fitted: Fields, effects: Fields | None) -> Fields:
    old = fitted["fields"]
    tuning = dict(old["estimate"]["fields"])
    reported = tuning.pop("fit")
    fit = tuning.pop("undersmoothed")
    statistics = Decoder()(old["statistics"])
    design = _design(old["clusters"], old["rule"], statistics, tuning.pop("dispersion"))
    shared = {
        "design": design,
        "nobs": statistics["nobs"],
        "edf": statistics["edf"],
        "separated": old["separated"],
        "level_factor": None,
        "group_factor": None,
    }

    no_columns = Encoder()(Decoder()(old["cov_factor"])[:, :0])
    main = shared | {
        "fit": fit,
        "reported": reported,
        "cov_factor": old["cov_factor"],
        "first_stage_factor": old["first_factor"] or no_columns,
        "draws": old["draws"],
    }
    debiased = main | {"reported": old["restricted"] or fit}
    if old["debiased"] is not None:
        # The columns of a first stage followed the fit's own in one matrix.
        own = old["debiased"]["fields"]
        factor = Decoder()(own["cov_factor"])
        size = factor.shape[1] - Decoder()(main["first_stage_factor"]).shape[1]
        debiased = shared | {
            "fit": own["fit"],
            "reported": own["restricted"] or own["fit"],
            "cov_factor": Encoder()(factor[:, :size]),
            "first_stage_factor": Encoder()(factor[:, size:]),
            "draws": own["draws"],
        }

    # Shocks kept the caller's clusters and rule, from before they added their own.
    given = old["shocks"]["fields"] if old["shocks"] else old
    doubts = old["doubts"]["fields"] if old["doubts"] else {"bent": None, "interacting": False}
    measures = {name: value for name, value in statistics.items() if name not in _OF_DESIGN}
    return doubts | {
        "model": model,
        "options": old["options"],
        "tuning": record("tuning", tuning),
        "main": record("estimate", main),
        "debiased": record("estimate", debiased),
        "statistics": Encoder()(measures),
        "notes": [_fit_note(note) for note in old["notes"]],
        "design_as_given": _design(given["clusters"], given["rule"], {}, 1.0),
        "shocks": given.get("posterior"),
        "rules": None,
        "predates_remainder": old["predates_remainder"],
        "effects": effects and _table(effects, old["notes"]),
    }


def _design(clusters: Fields | None, rule: Fields, counts: Fields, dispersion: float) -> Fields:
    """The record of a sampling design, whose ``counts`` stood among the statistics."""
    cov_options = dict(rule["fields"])
    cov_options["cov_type_was_chosen"] = cov_options.pop("chosen")
    sizes = [int(counts[name]) for name in ("n_crossed", "n_clusters") if counts.get(name)]
    fields = {
        "clusters": clusters,
        "cluster_counts": Encoder()(tuple(sizes)),
        "n_strata": int(counts.get("n_strata", 0)),
        # Format 1 had no strata, and did not keep the degrees of freedom.
        "cluster_df": int(counts.get("df_clusters", sizes[-1] - 1)) if sizes else 0,
        "dispersion": dispersion,
        "allows_for_groups": False,
    }
    return record("sampling design", fields | cov_options)


def _fit_note(note: Fields) -> Fields:
    """A note on a fit, with a kind. Format 3 knew a weak special regressor by its words."""
    is_weak_special = "are ratios to its effect" in note["fields"]["text"]
    kind = "weak special" if is_weak_special else "saved"
    return record("note", note["fields"] | {"kind": kind, "heading": "Note"})


def _table(table: Fields, fit_notes: list[Fields]) -> Fields:
    """A table of effects, whose lines are sorted by whether the fit's summary says them too."""
    repeated = {note["fields"]["brief"] or note["fields"]["text"] for note in fit_notes}
    caption = dict(table["fields"]["caption"]["fields"])
    sections: dict[str, list[Fields]] = {"definitions": [], "of_fit": [], "remarks": []}
    for line in caption.pop("notes"):
        _, _, text = line.partition(": ")
        if not sections["remarks"] and (_OF_SAMPLE.match(line) or text in repeated):
            section = "of_fit"
        else:
            section = "remarks" if sections["of_fit"] else "definitions"
        sections[section].append(record("note", _PLAIN_NOTE | {"text": line}))
    return record("effects", table["fields"] | {"caption": record("caption", caption | sections)})

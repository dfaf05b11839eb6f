"""The rows of a model: those to fit, to cluster, and to predict at.

``intake`` turns a model's arguments into a recipe and its ``rows``. From those, ``dataset`` builds
the coded sample, with ``panel``, ``instruments``, ``bids`` and ``restricting`` for the options that
need them. ``grouping`` and ``relaxing`` may build it again, and ``newdata`` reads other rows.
"""

"""Curves, products and value effects, with their priors. Arrays only.

The ``Factors`` of a variable are its line and curves, the contrasts of its levels, or indicators of
its values. A ``Term`` is a list of products of factors, each with a relative prior variance.
``products`` lists those of some variables. The blocks of the default fit, the remainder, the
alternatives of score tests and the candidates of a first stage are all terms.
"""

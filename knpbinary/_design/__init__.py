"""From a formula and a table to the columns of v, z and w.

The words are patsy's: a term is a product of factors, and a factor's code is its Python text, such
as ``np.log(x)``. A variable is a column of the caller's data.

``syntax`` parses the formula, and ``tables`` and ``columns`` clean the data. ``training`` learns
each of the ``factors``, with ``expression`` and ``transforms`` to run its code. ``model_matrix``
combines the factors into a ``coding``, which builds the columns at any rows. ``variables`` finds
how those columns move with each variable.
"""

"""The default specification's search for columns, penalties and the error distribution."""

"""Instruments: the first stage, whose residuals enter the index as a control function."""

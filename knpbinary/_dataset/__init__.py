"""The estimation data, complete and coded, and the datasets that derive from one."""

"""Fitting to a Dask frame. Each pass over the data is a map over its partitions and a sum."""

"""The kernel estimators `sur` and `local`, under any family."""

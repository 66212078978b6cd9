"""The Cython evaluator. Only `ballast.policy` imports it."""

"""The policy language. The names here are public; the modules behind them are not."""

from ballast.policy.perl import failure_cause
from ballast.policy.policy import Policy, compile_policy
from ballast.policy.tree import EvaluationError, PolicyError

__all__ = ["EvaluationError", "Policy", "PolicyError", "compile_policy", "failure_cause"]

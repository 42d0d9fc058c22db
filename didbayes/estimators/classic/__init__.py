"""The estimators that users compare with."""

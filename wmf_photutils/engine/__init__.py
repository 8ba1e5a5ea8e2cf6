"""The search of one field: candidates, the joint fit and the error budget."""

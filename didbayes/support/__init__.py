"""The table of support: which estimators, designs, options and questions go together."""

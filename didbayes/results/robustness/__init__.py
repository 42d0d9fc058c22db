"""The checks that refit a result, and the tables and plots of what they find."""

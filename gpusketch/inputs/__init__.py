"""The one place where input is validated and converted."""

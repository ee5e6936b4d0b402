"""Disclosure rules that are judged on the pooled data, before the sums that they protect."""

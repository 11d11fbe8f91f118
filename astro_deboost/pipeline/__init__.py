"""Joins the bands, the prior and the options into a survey that can be solved."""

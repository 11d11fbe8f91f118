"""Sphinx's settings. The manual builds without a network."""

from astro_deboost import __version__

project = "astro_deboost"
author = "The astro_deboost developers"
release = __version__

extensions = ["sphinx.ext.autodoc", "numpydoc"]
default_role = "py:obj"
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}

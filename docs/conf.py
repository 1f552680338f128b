"""Settings for Sphinx, which builds the manual as a site."""

from pyomo_fov import __version__

project = "pyomo_fov"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
default_role = "code"  # docstrings quote names as Markdown does
autodoc_typehints = "description"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

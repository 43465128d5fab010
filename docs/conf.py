"""The manual as a site: sphinx-build -W docs site."""

import torch_bamifun

project, release = "torch_bamifun", torch_bamifun.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_static_path, html_css_files = "furo", False, ["style"], ["tables.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_fence_as_directive = ["math"]
autodoc_default_options, autodoc_typehints, autodoc_member_order = {"members": True}, "none", "bysource"
default_role = "code"

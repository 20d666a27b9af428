"""Sphinx's settings. The build uses no network, and `make docs` fails on any warning."""

from typing import Any

from kpca_bids import __version__

project = "kpca-bids"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
exclude_patterns = ["_build"]
myst_heading_anchors = 4
smartquotes = False  # they would turn a flag's two hyphens into a dash
highlight_language = "none"
autodoc_typehints = "none"
napoleon_custom_sections = [(title, "params_style") for title in ("Attributes", "Inputs", "Outputs")]
add_module_names = False
default_role = "literal"
autodoc_member_order = "bysource"

html_theme = "furo"
html_show_copyright = False


def _list_fields(app: Any, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Add a Nipype interface's inputs and outputs to its docstring."""
    if what != "class" or not hasattr(member, "input_spec"):
        return
    for title, spec in ("Inputs", member.input_spec()), ("Outputs", member.output_spec()):
        lines += ["", f":{title}:"]
        for field, trait in sorted(spec.items(), key=lambda item: (not item[1].mandatory, item[0])):
            default = f" (default: {trait.default})" if trait.usedefault else ""
            lines.append(f"   - ``{field}``{' (required)' if trait.mandatory else default}: {trait.desc}")


def _hide_signature(app: Any, what: str, *_: Any) -> tuple[str, None] | None:
    """Users do not construct results, and an interface takes its inputs."""
    return ("", None) if what == "class" else None


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.connect("autodoc-process-docstring", _list_fields)
    app.connect("autodoc-process-signature", _hide_signature)

"""Self-contained HTML pages. A page's template extends `page.html` and uses the macros of `parts.html`."""

import base64
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from efi_lightning.core.wording import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TEMPLATES = Path(__file__).parent / "templates"


def render(template: str | Path, **context: Any) -> str:
    """Fill a template, escaping every value. Give the name of one of this package's, or the path of another."""
    path = _TEMPLATES / template
    return _environment(path.parent).get_template(path.name).render(context)


def image(figure: "Figure") -> str:
    """The figure as the address of an image. Inside an image, nothing can run or reach the page."""
    from efi_lightning.results.canvas import svg

    return "data:image/svg+xml;base64," + base64.b64encode(svg(figure).encode()).decode()


@cache
def _environment(folder: Path) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([folder, _TEMPLATES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = printable
    return environment

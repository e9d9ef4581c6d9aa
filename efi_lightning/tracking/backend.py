"""What a place to log to must do."""

import io
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from PIL import Image


class Backend:
    """See `Tracker` for the methods. Only `log` is required: the run folder has the final results already."""

    name: str

    def log(self, metrics: Mapping[str, float]) -> None:
        raise NotImplementedError

    def summary(self, values: Mapping[str, Any]) -> None:
        pass

    def table(self, name: str, frame: "pd.DataFrame") -> None:
        pass

    def figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        pass

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        pass

    def close(self, error: BaseException | None) -> None:
        """End the log. `error` is what stopped the run, if anything did."""

    def abandon(self, error: BaseException) -> None:
        """Close a backend that has just failed, and may well fail again."""
        with suppress(Exception):
            self.close(error)


def picture(figure: "Figure") -> "Image.Image":
    """Given the figure itself, a client would want pyplot, which keeps global state and may open a display."""
    from PIL import Image

    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format="png")
    return Image.open(content)

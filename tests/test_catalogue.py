from torch import nn

from efi_lightning.config.files import options
from tests.catalogue import examples


def test_every_model_has_an_example():
    chosen = [example.settings.get("model", "linear") for example in examples()]
    names = {model["name"] if isinstance(model, dict) else model for model in chosen if isinstance(model, str | dict)}
    names |= {"network" for model in chosen if isinstance(model, nn.Module)}
    assert names >= set(options("model"))

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer

import efi_lightning as efi
from efi_lightning.callbacks import draws
from efi_lightning.core.diagnostics import diagnose
from efi_lightning.core.problem import Problem
from tests.references import cases
from tests.references.compare import errors, limits
from tests.references.engine import module_of, problem_of


@pytest.mark.filterwarnings("ignore")
def test_a_plain_trainer_with_a_callback_of_one_s_own(tmp_path):
    class Count(Callback):
        draws = 0

        def on_train_batch_end(self, trainer, module, outputs, *_):
            self.draws += outputs["draws"].shape[2]

    case = cases.linear(np.random.default_rng(0))
    data, collector, count = efi.EFIDataModule(case.formula, case.table), efi.DrawCollector(), Count()
    module = efi.EFIModule.from_config(data.problem, data.config)
    callbacks = [collector, efi.Convergence(collector, 2000, None, 50_000), count]
    Trainer(max_epochs=-1, callbacks=callbacks, default_root_dir=tmp_path, accelerator="cpu").fit(module, data)
    assert "latent" in dict(module.named_buffers())
    assert count.draws == collector.values().shape[2]
    np.testing.assert_array_equal(collector.values().flatten(0, 2), case.fit(method="efi").draws)


def test_mixing_on_the_paper_s_linear_example():
    fit = cases.linear(np.random.default_rng(0), rows=500, columns=10).fit(method="efi")
    assert len(fit.draws) / fit.summary()["ess"].min() <= 12
    assert 0.5 < fit.details["sparsity"] <= 1


def test_each_table_of_a_batch_gets_its_own_answer():
    tables = [cases.linear(np.random.default_rng(seed)) for seed in range(3)]
    config = efi.EFIDataModule(tables[0].formula, tables[0].table).config
    module = efi.EFIModule.from_config(Problem.stack([problem_of(case) for case in tables]), config)
    values = torch.cat([module.training_step()["draws"] for _ in range(20)], dim=2).numpy()
    for case, own in zip(tables, values, strict=True):
        error = 3.5 / np.sqrt(diagnose(np.moveaxis(own, -1, 0)).ess_bulk)
        width, centre = errors(limits(own), case.reference())
        assert (error < 0.1).all() and (np.abs(width) < 0.02 + error).all() and (np.abs(centre) < 0.06 + error).all()


def test_kept_draws_are_thinned_evenly_to_stay_within_their_bound(monkeypatch):
    monkeypatch.setattr(draws, "MOST_VALUES", 1000)
    module, collector = module_of(cases.linear(np.random.default_rng(0)), chains=2), efi.DrawCollector()
    for _ in range(30):
        collector.add(module.training_step(), 1)
    kept = torch.cat([block["iterations"] for block in collector.blocks])
    assert 500 <= collector.values().numel() <= 1000
    assert (kept.diff() == collector.stride).all()

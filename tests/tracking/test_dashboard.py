import lightning
import pandas as pd
from lightning.pytorch.loggers import CSVLogger

import efi_lightning as efi
from efi_lightning.runs.devices import quiet_lightning


def test_a_plain_trainers_logger_gets_rows_by_iteration(table):
    datamodule = efi.EFIDataModule("y ~ x", table, chains=4)
    module = efi.EFIModule.from_config(datamodule.problem, datamodule.config)
    collector, logger = efi.DrawCollector(), CSVLogger("logs")
    convergence = efi.Convergence(collector, ess=2000, iterations=100, max_iterations=100)
    callbacks = [collector, convergence, efi.Dashboard(convergence, every=50)]
    with quiet_lightning():
        trainer = lightning.Trainer(accelerator="cpu", callbacks=callbacks, logger=logger, enable_checkpointing=False)
        trainer.fit(module, datamodule=datamodule)
    rows = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert list(rows["step"]) == list(rows["iteration"]) == [25, *range(50, module.iteration, 50), module.iteration]
    assert rows.iloc[-1].notna().all() and {"energy/spread", "r_hat", "lower/x"} <= set(rows)

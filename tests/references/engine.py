"""The engine's parts for a case, for tests that look inside it."""

import torch

import efi_lightning as efi


def problem_of(case):
    return efi.EFIDataModule(case.formula, case.table, **case.settings).problem


def module_of(case, **settings):
    data = efi.EFIDataModule(case.formula, case.table, **{**case.settings, **settings})
    return efi.EFIModule.from_config(data.problem, data.config)


def imputation(problem, chains=3):
    """Z some way from the pilot's, and the pilot as a start for θ."""
    generator = torch.Generator().manual_seed(0)
    latent = problem.initial_latent(chains, problem.lam, generator)
    latent += 0.05 * torch.randn(latent.shape, generator=generator).to(latent)
    return latent, latent.new_zeros(1, chains, problem.size)

"""A researcher's own model, sampler, schedule, prior, energy and inverse network."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from torch import nn

import efi_lightning as efi
from efi_lightning.cli.arguments import parse
from efi_lightning.cli.fit import configure
from efi_lightning.config.settings import Engine
from efi_lightning.inputs import model_choice
from efi_lightning.inverse.updates import PlainStep
from efi_lightning.samplers.sgld import SGLD
from tests.catalogue import examples
from tests.inverse.test_weight_step import Recorder
from tests.references import cases, own_parts
from tests.references.compare import errors, limits
from tests.references.engine import module_of

pytestmark = pytest.mark.filterwarnings("ignore:This fit is not trusted")

SHORT = {"method": "efi", "chains": 4, "iterations": 75, "quiet": True}
FIT = ["fit", "data=table.csv", "formula=y ~ x", "method=efi", "chains=4", "iterations=75"]
CLASSES = {
    "model": "Line",
    "sampler": "Wayward",
    "schedule": "Warm",
    "prior": "Ridge",
    "energy": "Stiff",
    "inverse": "Net",
}
OWN = [f"{group}._target_=my_parts.{name}" for group, name in CLASSES.items()]
LITERAL = {"precondition": False, "schedule": "paper", "sampler": "sgld"}


def configured(*words):
    return configure(parse(list(words), "config"))


def assert_exact(fit, case):
    """Against the t and χ² intervals."""
    error = 3.5 / np.sqrt(fit.summary()["ess"].to_numpy())
    width, centre = errors(limits(fit.draws.to_numpy()[None]), case.reference())
    assert fit.method == "efi" and fit.trusted and (error < 0.1).all()
    assert (np.abs(width) < 0.02 + error).all() and (np.abs(centre) < 0.06 + error).all()


@pytest.mark.parametrize(
    "parts",
    [
        {"sampler": own_parts.Averaged, "schedule": own_parts.Warm, "prior": own_parts.Ridge()},
        {"inverse": own_parts.Net, "energy": own_parts.Stiff},
        {"inverse": own_parts.Branching, "prior": "none", "chains": 8},
        {"inverse": nn.Sequential(nn.LazyLinear(6), nn.LayerNorm(6), nn.LazyLinear(4)), "energy": "efi_a"},
    ],
    ids=["sampler", "inverse", "two paths", "lazy"],
)
def test_sound_parts_give_the_classical_intervals(parts):
    case = cases.linear(np.random.default_rng(0))
    assert_exact(case.fit(method="efi", **parts), case)


def test_a_biased_sampler_is_not_trusted():
    fit = cases.linear(np.random.default_rng(0)).fit(method="efi", sampler=own_parts.Averaged(None, heat=0.6))
    assert "disagree with the exact" in fit.reasons[0]


@pytest.mark.parametrize("group", [group for group in CLASSES if group != "model"])
def test_each_part_changes_the_chain(table, group):
    own = {group: getattr(own_parts, CLASSES[group])}
    assert not efi.fit("y ~ x", table, **SHORT, **own).draws.equals(efi.fit("y ~ x", table, **SHORT).draws)


@pytest.mark.parametrize("example", [each for each in examples() if "efi" in each.methods], ids=str)
def test_they_run_with_every_model(example):
    settings = {key: value for key, value in example.settings.items() if key != "bounds"}
    own = {"sampler": own_parts.Averaged, "inverse": own_parts.Net, "prior": own_parts.Ridge, "chains": 2}
    data = efi.EFIDataModule(example.formula, example.table, **settings | own | {"schedule.burn_in": 0})
    assert efi.EFIModule.from_config(data.problem, data.config).training_step()["draws"].isfinite().all()


def test_the_literal_step_follows_the_printed_energy_through_any_module():
    case, net = cases.linear(np.random.default_rng(0), rows=30, sigma=1.0), own_parts.Net(4, 3).eval()
    module = module_of(case, inverse=net, chains=2, eta=10, lam=3, **LITERAL, **{"schedule.clip": None})
    step = PlainStep(module.problem, module.networks, module.energy, module.schedule, 10.0, torch.Generator())
    with torch.no_grad():
        update = step(module.latent, 3.0, 0, Recorder(), True)

    z, rows = module.latent[0, 1].clone().requires_grad_(), torch.tensor(case.table[["y", "x1", "x2"]].values).float()
    estimates = net(torch.column_stack([rows, z]))
    theta = estimates.mean(0)
    residual = rows[:, 0] - theta[0] - rows[:, 1:] @ theta[1:] - z
    total = 3 * (10 * (estimates - theta).square().mean(1).sum() + residual.square().sum())
    to_latent, *to_weights = torch.autograd.grad(total, (z, *net.parameters()))
    torch.testing.assert_close(update.force[0, 1], -z.detach() - to_latent, rtol=1e-3, atol=1e-3)
    to_weights = torch.cat([part.flatten() for part in to_weights])
    torch.testing.assert_close(module.networks.weights.grad[0, 1], to_weights, rtol=1e-3, atol=1e-2)


def test_the_command_line_a_folder_of_configs_and_python_agree(my_parts, command, table):
    for group, name in CLASSES.items():
        Path(f"mine/{group}").mkdir(parents=True)
        Path(f"mine/{group}/own.yaml").write_text(f"_target_: my_parts.{name}")
    command(*FIT, *OWN, "inverse.width=5", "output=typed")
    command(*FIT, "--config-dir", "mine", *(f"{group}=own" for group in CLASSES), "+inverse.width=5", "output=files")
    classes = {group: getattr(own_parts, name) for group, name in CLASSES.items()}
    draws = efi.fit("y ~ x", table, **SHORT, **classes, **{"inverse.width": 5}).draws
    assert draws.equals(efi.load("typed").draws) and draws.equals(efi.load("files").draws)


def test_a_class_keeps_its_own_defaults_and_inherits_only_what_it_lacks(my_parts):
    config = configured(*OWN)
    assert config["sampler"] == {"_target_": "my_parts.Wayward"}
    engine = Engine.of(config)
    assert (engine.sampler.friction, engine.schedule.cooling) == (0.3, 0.99)
    assert model_choice.from_config(config["model"]).sigma == 1
    assert Engine.of(configured(*OWN, "sampler.friction=0.8")).sampler.friction == 0.8
    assert Engine.of(configured(*OWN, "~sampler.friction", "sampler=langevin")).sampler.friction == 0.3
    assert Engine.of(configured(*OWN, "schedule=paper")).schedule.thin == 10
    paper = Engine.of(configured("experiment=paper/linear", *OWN, "sampler._target_=my_parts.Mute"))
    assert paper.schedule.burn_in == 10_000 and paper.inverse.node == {"_target_": "my_parts.Net"}
    assert configured("sampler._target_=efi_lightning.samplers.sgld.SGLD") == configured("sampler=sgld")


def test_a_built_in_part_as_an_object_is_stored_as_its_config(table):
    fit = efi.fit("y ~ x", table, method="exact", sampler=SGLD(0.01))
    assert fit.config["sampler"] == {"_target_": "efi_lightning.samplers.sgld.SGLD", "step_size": 0.01}


def test_a_run_resumes_to_the_same_draws_with_the_command_that_it_prints(my_parts, command, interrupt):
    command(*FIT, *OWN, "sampler.heat=1.1", "output=whole")
    interrupt(lambda module: module.sampled)
    status, said = command(*FIT, *OWN, "sampler.heat=1.1", "output=run")
    assert status == 143
    shutil.copytree("run", "copy")
    command(*said.partition("Continue with: efi ")[2].split())
    command("fit", "resume=copy", "trust=true")
    assert all(efi.load(run).draws.equals(efi.load("whole").draws) for run in ("run", "copy"))
    assert efi.load("copy").config["trust"] is False

    assert "different sampler.friction" in command("fit", "resume=run", *OWN, "sampler.friction=1")[1]
    assert "different sampler" in command("fit", "resume=run", *OWN, "sampler._target_=my_parts.Averaged")[1]
    Path("my_parts.py").write_text(Path("my_parts.py").read_text() + "# edited\n")
    assert "has changed since" in command("fit", "resume=run", *OWN, "iterations=100")[1]


def test_objects_are_given_again_to_resume(table):
    def parts():
        return {"sampler": own_parts.Averaged(None), "inverse": nn.Sequential(nn.LazyLinear(3))}

    efi.fit("y ~ x", table, output="run", **SHORT, **parts())
    with pytest.raises(efi.InputError, match="inverse was a Python object"):
        efi.fit(resume="run", data=table, iterations=100, trust=True)
    longer = efi.fit(resume="run", data=table, iterations=100, quiet=True, **parts())
    assert longer.draws.equals(efi.fit("y ~ x", table, **SHORT | {"iterations": 100}, **parts()).draws)


def test_a_folder_imports_nothing_by_itself(my_parts, command, interrupt, table):
    callback = "+callbacks.blocks._target_=my_parts.Blocks"
    command(*FIT, *OWN, callback, "output=run")
    interrupt(lambda module: module.sampled)
    command(*FIT, *OWN, callback, "output=unfinished")
    assert my_parts()
    for words in (
        ["fit", "resume=run"],
        ["fit", "--config-path", "run"],
        ["fit", "--config-dir", "unfinished"],
        ["study", "--config-dir", "unfinished"],
    ):
        status, said = command(*words)
        assert status == 2 and all(word.lstrip("+") in said for word in (*OWN, callback, "trust=true")), words
    assert "my_parts.Net" in command("study", "run=run")[1]
    said = command("fit", "resume=run", *OWN)[1]
    assert "my_parts.Blocks" in said and "my_parts.Net" not in said
    with pytest.raises(efi.InputError, match="my_parts.Wayward"):
        efi.EFIModule.load_from_checkpoint("run/checkpoints/last.ckpt")
    with pytest.raises(efi.InputError, match="my_parts.Line"):
        efi.load("run").predict(table)
    assert not my_parts()

    predicted = efi.load("run", trust=True).predict(table)
    assert predicted.equals(efi.load("run", model="my_parts.Line").predict(table))
    assert command("fit", "--config-path", "run", "trust=true", "output=again")[0] in (0, 3)


@pytest.mark.parametrize(
    "change",
    [
        {"trust": True, "prior": "MARK"},
        {"sampler": {"_target_": "my_parts.Averaged", "heat": ["MARK"]}},
        {"logger": {"backend": "csv", "every": 100, "other": "MARK"}},
        {"trainer": {"profiler": "MARK"}},
    ],
)
def test_naming_one_class_lets_in_no_other(my_parts, command, change):
    command(*FIT, "method=exact", "sampler._target_=my_parts.Averaged", "output=run")
    saved = yaml.safe_load(Path("run/config.yaml").read_text()) | change
    Path("run/config.yaml").write_text(yaml.safe_dump(saved).replace("MARK", "{_target_: os.mkdir, _args_: [ran]}"))
    for words in (["resume=run"], ["--config-path", "run"]):
        status, said = command("fit", *words, "sampler._target_=my_parts.Averaged")
        assert status == 2 and "os.mkdir" in said and not Path("ran").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sampler._target_=my_parts.Empty", "no method `kernel`"),
        ("sampler._target_=my_parts.Idle", "no method `kernel`"),
        ("sampler._target_=my_parts.Mute", "must return a function"),
        ("schedule._target_=my_parts.Empty", "no method `step`"),
        ("prior._target_=my_parts.Empty", "no method `precision`"),
        ("energy._target_=my_parts.Empty", "no method `terms`"),
        ("energy._target_=my_parts.Absolute", "precondition=false"),
        ("inverse._target_=my_parts.Empty", "method `forward`"),
        ("inverse._target_=my_parts.Net inverse.outputs=2", "give (rows, 3)"),
        ("model._target_=my_parts.Empty", "method `generate`"),
        ("sampler._target_=my_parts.Averagd", "Did you mean 'Averaged'"),
        ("sampler._target_=my_part.Averaged", "no module my_part"),
        ("sampler._target_=my_parts.py:Averaged", "my_parts.Mine for my_parts.py"),
        ("sampler._target_=my_parts.Averaged sampler.haet=2", "Did you mean 'heat'"),
        ("sampler._target_=broken.Mine", "ZeroDivisionError at line 2 of broken.py"),
    ],
)
def test_a_wrong_part_gets_one_error_and_leaves_nothing(my_parts, command, words, message):
    Path("broken.py").write_text("\n1 / 0\n")
    status, said = command(*FIT, *words.split(), "quiet=true", "output=run")
    assert status == 2 and message in said and len(said.splitlines()) == 1 and not Path("run").exists()


def test_a_part_that_had_no_effect_is_named(table):
    fit = efi.fit("y ~ x", table, method="exact", sampler=own_parts.Averaged, quiet=True)
    assert any("sampler had no effect" in notice for notice in fit.notices)


def test_a_study_takes_them(table):
    blocks, truth = own_parts.Blocks(), {"Intercept": 1, "x": 2, "sigma": 1}
    own = {"sampler": own_parts.Averaged(None, heat=0.25), "inverse": own_parts.Net, "callbacks": [blocks]}
    study = efi.study("y ~ x", table, truth=truth, replicates=3, **SHORT, **own)
    plain = efi.study("y ~ x", table, truth=truth, replicates=3, **SHORT)
    assert blocks.count and not study.summary().equals(plain.summary())

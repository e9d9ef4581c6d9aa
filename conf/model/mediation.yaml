_target_: efi_lightning.models.mediation.Mediation
treatment: null  # default: the first term of the mediator's equation
minimax: false  # also run the minimax test of the indirect effect

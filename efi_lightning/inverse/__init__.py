"""The inverse network, its sparse prior and the steps that update it."""

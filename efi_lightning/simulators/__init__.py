"""Inference for any simulator: learn an estimate T, learn an equation T = h(θ, u) for it, and invert that."""
